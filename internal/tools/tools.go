// Package tools does the work of libcgroup's commands, with their output and exit statuses.
package tools

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"corral/loader/hierarchy"
)

// The exit statuses, which are libcgroup's error numbers modulo 256.
const (
	statusNoGroup      = 82
	statusNoController = 84
	statusNotAllowed   = 87
	statusFailed       = 93
	statusNoParameter  = 95
	statusOther        = 96
	statusBadRules     = 99
	statusBadConfig    = 104
	statusUsage        = 129
	statusCannotExec   = 255
)

type failure struct {
	error
	status int
}

func (f failure) Unwrap() error { return f.error }

func failf(status int, format string, args ...any) error {
	return failure{fmt.Errorf(format, args...), status}
}

// Usagef returns the error for a bad command line.
func Usagef(format string, args ...any) error { return failf(statusUsage, format, args...) }

// Status returns the exit status for a tool's error; of several, the first decides.
func Status(err error) int {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return Status(joined.Unwrap()[0])
	}
	if f, ok := errors.AsType[failure](err); ok {
		return f.status
	}
	if errors.Is(err, fs.ErrPermission) {
		return statusNotAllowed
	}
	return statusOther
}

// Host is the machine's hierarchies, as one run of a tool sees them.
type Host struct {
	mounts hierarchy.Mounts
	// scope goes before relative paths.
	scope       string
	out, errOut io.Writer
}

// NewHost finds the hierarchies. With ignoreScope, relative paths start at the root even if
// there is a default systemd scope.
func NewHost(ignoreScope bool, out, errOut io.Writer) (*Host, error) {
	mounts, err := hierarchy.Detect()
	h := &Host{mounts: mounts, out: out, errOut: errOut}
	if scope := hierarchy.DefaultScope(); scope != "" && !ignoreScope {
		if found, _ := mounts.For([]string{"name=systemd", "cgroup"}); len(found) > 0 && found[0].Exists(scope) {
			h.scope = scope
		}
	}
	return h, err
}

func (h *Host) warnf(format string, args ...any) {
	fmt.Fprintf(h.errOut, "warning: "+format+"\n", args...)
}

func (h *Host) cgroup(name string) string {
	if strings.HasPrefix(name, "/") {
		return path.Clean(name)
	}
	return path.Join("/", h.scope, name)
}

// spec is CONTROLLERS:PATH.
type spec struct {
	controllers []string
	// name is the path as typed, and cgroup what it means.
	name, cgroup string
	mounts       hierarchy.Mounts
}

func (h *Host) parseSpecs(texts []string) ([]spec, error) {
	specs := make([]spec, len(texts))
	for i, text := range texts {
		list, name, found := strings.Cut(text, ":")
		if !found || name == "" {
			return nil, Usagef("%q is not CONTROLLERS:PATH", text)
		}
		controllers := strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
		if len(controllers) == 0 {
			controllers = []string{"cgroup"}
		}
		mounts, err := h.mountsOf(controllers...)
		if err != nil {
			return nil, err
		}
		specs[i] = spec{controllers, name, h.cgroup(name), mounts}
	}
	return specs, nil
}

func (h *Host) mountsOf(controllers ...string) (hierarchy.Mounts, error) {
	found, missing := h.mounts.For(controllers)
	switch {
	case len(missing) == 0:
		return found, nil
	case len(h.mounts) == 0:
		return nil, failf(statusNoController, "no cgroup hierarchy is mounted")
	case missing[0] == "cgroup":
		return nil, failf(statusNoController, "without a controller this needs cgroup v2, which is not mounted")
	}
	return nil, failf(statusNoController, "no mounted hierarchy has the controller %q", missing[0])
}

// mountOfFile returns the hierarchy of a setting, by the part of its name before the first dot.
func (h *Host) mountOfFile(file string) (*hierarchy.Mount, error) {
	controller, _, found := strings.Cut(file, ".")
	if !found || controller == "*" || strings.Contains(file, "/") {
		return nil, Usagef("%q is not the name of a setting, such as cpu.weight", file)
	}
	mounts, err := h.mountsOf(controller)
	if err != nil {
		return nil, err
	}
	return mounts[0], nil
}

// withControllers leaves out the hierarchies that only track processes.
func (h *Host) withControllers() hierarchy.Mounts {
	mounts, _ := h.mounts.For([]string{"*"})
	return mounts
}
