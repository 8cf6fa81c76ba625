package tools

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"corral/loader/hierarchy"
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
		return err
	}
	var out strings.Builder
	for _, q := range queries {
		values, err := h.values(q, flags)
		if err != nil {
			return err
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
		if err != nil {
			return nil, err
		}
		value, err := readSetting(m, q.cgroup, file)
		if err != nil {
			return nil, failure{err, statusOther}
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
			return nil, err
		}
		m := mounts[0]
		if !m.Exists(q.cgroup) {
			return nil, failf(statusNoGroup, "%s does not exist", m.Path(q.cgroup))
		}
		for _, file := range m.FilesOf(q.cgroup, nameIn(m, controller)) {
			// A file that can only be written shows as empty.
			value, _ := m.Read(q.cgroup, file)
			values = append(values, cgconfig.Setting{Key: file, Value: value})
		}
	}
	return values, nil
}

// nameIn allows for the one controller that v2 renamed.
func nameIn(m *hierarchy.Mount, controller string) string {
	switch {
	case controller == "blkio" && m.Version == 2:
		return "io"
	case controller == "io" && m.Version == 1:
		return "blkio"
	}
	return controller
}

// v1Unlimited is how v1 shows no limit, with pages of 4 KiB.
const v1Unlimited = "9223372036854771712"

// readSetting also answers for a name of the other cgroup version.
func readSetting(m *hierarchy.Mount, cgroup, file string) (string, error) {
	value, err := m.Read(cgroup, file)
	if !errors.Is(err, fs.ErrNotExist) || !cgconfig.IsSetting(file) {
		return value, err
	}
	controller := nameIn(m, cgconfig.Knob{File: file}.Controller())
	var lines []string
	for _, w := range cgconfig.Translate(m.Settings(cgroup, controller), 3-m.Version, &source.Diagnostics{}) {
		if w.File == file && w.Value == "max" && m.Version == 2 {
			lines = append(lines, v1Unlimited)
		} else if w.File == file {
			lines = append(lines, w.Text(w.Value))
		}
	}
	if len(lines) == 0 {
		return "", err
	}
	return strings.Join(lines, "\n"), nil
}

func (h *Host) mode() string {
	switch {
	case len(h.mounts) == 0:
		return "Unable to determine the Cgroup setup mode."
	case h.mounts.Unified() == nil:
		return "Legacy Mode (Cgroup v1 only)."
	case slices.ContainsFunc(h.withControllers(), func(m *hierarchy.Mount) bool { return m.Version == 1 }):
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
