package cgtools

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// GetFlags are the options of cgget.
type GetFlags struct {
	Names []string
	// Groups are CONTROLLERS or CONTROLLERS:PATH.
	Groups                []string
	All                   bool
	NoHeaders, ValuesOnly bool
	Mode, Controllers     bool
	Dialect
}

// Get is cgget. After an error it has printed no value.
func (h *Host) Get(names []string, flags GetFlags) error {
	if flags.Mode {
		fmt.Fprintln(h.out, h.mode())
	}
	if flags.Controllers {
		h.printControllers()
	}
	queries, err := h.queries(names, flags)
	if err != nil {
		return h.headGetError(err, "")
	}
	var out strings.Builder
	for _, q := range queries {
		values, err := h.values(q, flags)
		if err != nil {
			return h.headGetError(err, q.name)
		}
		if !flags.NoHeaders {
			fmt.Fprintf(&out, "%s:\n", q.name)
		}
		for _, s := range values {
			if !flags.ValuesOnly {
				fmt.Fprintf(&out, "%s: ", s.Key)
			}
			fmt.Fprintln(&out, strings.ReplaceAll(s.Value, "\n", "\n\t"))
		}
		if !flags.NoHeaders {
			fmt.Fprintln(&out)
		}
	}
	_, err = fmt.Fprint(h.out, out.String())
	return err
}

func (h *Host) headGetError(err error, group string) error {
	missing, is := errors.AsType[missingController](err)
	switch {
	case !is:
		return err
	case missing.controller == "cgroup":
		return head(failure{err, statusOther}, "%s: cannot find controller 'cgroup' in group '%s'", h.tool, cmp.Or(missing.group, group))
	}
	return head(failure{err, statusOther}, "%s: cannot find controller '%s'", h.tool, missing.controller)
}

func (h *Host) queries(names []string, flags GetFlags) ([]spec, error) {
	var controllers, withPaths []string
	for _, text := range flags.Groups {
		if strings.Contains(text, ":") {
			withPaths = append(withPaths, text)
		} else {
			controllers = append(controllers, strings.Split(text, ",")...)
		}
	}
	switch {
	case len(withPaths) > 0 && len(names)+len(controllers) > 0:
		return nil, Usagef("give the path either in -g or after it")
	case len(withPaths)+len(names) == 0 && (!flags.Mode && !flags.Controllers || len(controllers)+len(flags.Names) > 0):
		return nil, Usagef("name a group")
	}
	queries, err := h.parseSpecs(withPaths)
	for _, name := range names {
		queries = append(queries, spec{controllers: controllers, name: name, cgroup: h.cgroup(name)})
	}
	return queries, err
}

func (h *Host) values(q spec, flags GetFlags) ([]cgconfig.Setting, error) {
	var values []cgconfig.Setting
	for _, file := range flags.Names {
		m, err := h.mountOfFile(file)
		if err != nil && Status(err) == statusInvalid {
			return nil, head(err, "%s: error parsing parameter name '%s'", h.tool, file)
		} else if err != nil {
			return nil, err
		}
		value, err := readFile(m, q.cgroup, file, flags.Version)
		switch unmappable := errors.Is(err, errUnmappable); {
		case unmappable && flags.IgnoreUnmappable:
			continue
		case unmappable && flags.Strict:
			return nil, failure{err, statusUnmappable}
		case unmappable:
			err = fmt.Errorf("%w: %w", err, unix.ENOENT)
		}
		if err != nil {
			return nil, head(failure{err, statusOther}, "variable file read failed %s", strerrorOf(err))
		}
		values = append(values, cgconfig.Setting{Key: file, Value: value})
	}
	if flags.All || slices.Contains(q.controllers, "*") || len(q.controllers)+len(flags.Names) == 0 {
		if !h.exists(q.cgroup) {
			return nil, failf(statusNoGroup, "there is no group %s", q.name)
		}
		q.controllers = nil
		for _, m := range h.withControllers() {
			q.controllers = append(q.controllers, m.ControllersOf(q.cgroup)...)
		}
	}
	for _, controller := range q.controllers {
		mounts, err := h.mountsOf(controller)
		if err != nil {
			return nil, missingController{err, controller, q.name}
		}
		m := mounts[0]
		if !m.Exists(q.cgroup) {
			return nil, failf(statusNoGroup, "%s does not exist", m.Path(q.cgroup))
		}
		values = append(values, valuesOf(m, q.cgroup, controller, flags.Version)...)
	}
	return values, nil
}

func valuesOf(m *cgroupfs.Mount, cgroup, controller string, dialect int) (values []cgconfig.Setting) {
	files := m.FilesOf(cgroup, nameIn(m, controller))
	if m.Version == 2 && (dialect == 1 || controller == "cpuacct" || controller == "freezer") {
		if translated := v1FilesOf(m, cgroup, nameIn(&cgroupfs.Mount{Version: 1}, controller)); len(translated) > 0 && controller != "pids" {
			files = translated
		}
	} else if m.Version == 1 && dialect == 2 && controller != "pids" {
		files = nil
		for _, w := range cgconfig.Translate(m.Settings(cgroup, nameIn(m, controller)), 2, new(source.Diagnostics)) {
			files = append(files, w.File)
		}
	}
	for _, file := range slices.Compact(files) {
		// A file that can only be written shows as empty.
		value, _ := readFile(m, cgroup, file, dialect)
		values = append(values, cgconfig.Setting{Key: file, Value: value})
	}
	return values
}

// nameIn allows for the one controller that v2 renamed.
func nameIn(m *cgroupfs.Mount, controller string) string {
	switch {
	case controller == "blkio" && m.Version == 2:
		return "io"
	case controller == "io" && m.Version == 1:
		return "blkio"
	}
	return controller
}

func (h *Host) mode() string {
	switch {
	case len(h.mounts) == 0:
		return "Unable to determine the Cgroup setup mode."
	case h.mounts.Unified() == nil:
		return "Legacy Mode (Cgroup v1 only)."
	case slices.ContainsFunc(h.withControllers(), func(m *cgroupfs.Mount) bool { return m.Version == 1 }):
		return "Hybrid mode (Cgroup v1/v2)."
	}
	return "Unified Mode (Cgroup v2 only)."
}

func (h *Host) printControllers() {
	fmt.Fprintln(h.out, "#Controller\tVersion")
	for _, m := range h.withControllers() {
		for _, controller := range m.Controllers {
			fmt.Fprintf(h.out, "%-11s\t%d\n", controller, m.Version)
		}
	}
}
