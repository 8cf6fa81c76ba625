// Package cgtools does the work of libcgroup's commands, with their output and exit statuses.
package cgtools

import (
	"fmt"
	"io"
	"path"
	"strings"

	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
)

// Host is the machine's hierarchies, as one run of a tool sees them.
type Host struct {
	tool   string
	mounts cgroupfs.Mounts
	// scope goes before relative paths.
	scope       string
	out, errOut io.Writer
}

// NewHost finds the hierarchies. With ignoreScope, relative paths start at the root even if
// there is a default systemd scope.
func NewHost(tool string, ignoreScope bool, out, errOut io.Writer) (*Host, error) {
	mounts, err := cgroupfs.Detect()
	h := &Host{tool: tool, mounts: mounts, out: out, errOut: errOut}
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

// cgroup takes a bare / for the default scope too, as libcgroup does.
func (h *Host) cgroup(name string) string {
	if strings.HasPrefix(name, "/") && name != "/" {
		return path.Clean(name)
	}
	return path.Join("/", h.scope, name)
}

// spec is CONTROLLERS:PATH.
type spec struct {
	controllers []string
	// name is the path as typed, and cgroup what it means.
	name, cgroup string
	mounts       cgroupfs.Mounts
}

func (h *Host) parseSpecs(texts []string) ([]spec, error) {
	specs := make([]spec, len(texts))
	for i, text := range texts {
		list, name, found := strings.Cut(text, ":")
		if !found || name == "" {
			return nil, h.badSpec(text)
		}
		controllers := strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
		if len(controllers) == 0 {
			controllers = []string{"cgroup"}
		}
		mounts, err := h.mountsOf(controllers...)
		if err != nil {
			return nil, missingController{err, h.firstMissing(controllers), name}
		}
		specs[i] = spec{controllers, name, h.cgroup(name), mounts}
	}
	return specs, nil
}

func (h *Host) badSpec(text string) error {
	err := Usagef("%q is not CONTROLLERS:PATH", text)
	switch h.tool {
	case "cgcreate":
		return head(err, "cgcreate: cgroup controller and path parsing failed (%s)", text)
	case "cgdelete":
		return head(err, "cgdelete: error parsing cgroup '%s'", text)
	case "lscgroup":
		return head(failure{err, statusGaveUp}, "lscgroup: cgroup controller an path parsing failed (%s)", text)
	case "cgexec", "cgclassify":
		return head(err, "cgroup controller and path parsing failed")
	}
	return err
}

// missingController has what each tool needs to word that in its own way.
type missingController struct {
	error
	controller, group string
}

func (m missingController) Unwrap() error { return m.error }

func (h *Host) firstMissing(controllers []string) string {
	_, missing := h.mounts.For(controllers)
	return missing[0]
}

func (h *Host) mountsOf(controllers ...string) (cgroupfs.Mounts, error) {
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
func (h *Host) mountOfFile(file string) (*cgroupfs.Mount, error) {
	controller, _, found := strings.Cut(file, ".")
	if !found || controller == "*" || strings.Contains(file, "/") {
		return nil, failf(statusInvalid, "%q is not the name of a setting, such as cpu.weight", file)
	}
	mounts, err := h.mountsOf(controller)
	if err != nil {
		return nil, missingController{err, controller, ""}
	}
	return mounts[0], nil
}

// Dialect is the options of cgxget and cgxset.
type Dialect struct {
	// Version is the cgroup version that the caller speaks, or 0 for the host's.
	Version int
	// Strict gives what has no counterpart an exit status of its own.
	Strict, IgnoreUnmappable bool
}

// withControllers leaves out the hierarchies that only track processes.
func (h *Host) withControllers() cgroupfs.Mounts {
	mounts, _ := h.mounts.For([]string{"*"})
	return mounts
}
