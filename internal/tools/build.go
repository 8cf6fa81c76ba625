package tools

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"corral/loader/hierarchy"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// PermFlags are the options that cgcreate and cgconfigparser share. "" is unset.
type PermFlags struct {
	// Admin and Task are USER:GROUP.
	Admin, Task                 string
	DirMode, FileMode, TaskMode string
}

func (f PermFlags) parse() (cgconfig.Perm, error) {
	owner := func(text string) cgconfig.Access {
		user, group, _ := strings.Cut(text, ":")
		return cgconfig.Access{User: cgconfig.Account{Name: user}, Group: cgconfig.Account{Name: group}}
	}
	perm := cgconfig.Perm{Task: owner(f.Task), Admin: owner(f.Admin)}
	for mode, text := range map[*cgconfig.Mode]string{&perm.Admin.DirMode: f.DirMode, &perm.Admin.FileMode: f.FileMode, &perm.Task.FileMode: f.TaskMode} {
		var err error
		if text == "" {
			continue
		}
		if *mode, err = cgconfig.ParseMode(text); err != nil {
			return perm, Usagef("%q: %v", text, err)
		}
	}
	return perm, nil
}

// ScopeFlags ask cgcreate for a systemd scope.
type ScopeFlags struct {
	Create, SetDefault bool
	PID                int
}

// Create is cgcreate.
func (h *Host) Create(groups []string, flags PermFlags, scope ScopeFlags) error {
	switch {
	case len(groups) == 0:
		return Usagef("name a group with -g")
	case !scope.Create && (scope.SetDefault || scope.PID != 0):
		return Usagef("--pid and --setdefault need --scope")
	}
	perm, err := flags.parse()
	if err != nil {
		return err
	}
	specs, err := h.parseSpecs(groups)
	if err != nil {
		return err
	}
	config := &cgconfig.Config{}
	for _, s := range specs {
		group := &cgconfig.Group{Name: strings.TrimPrefix(s.cgroup, "/"), Perm: perm}
		for _, name := range s.controllerNames() {
			group.Controllers = append(group.Controllers, &cgconfig.Controller{Name: name})
		}
		if scope.Create {
			slice, name, _ := strings.Cut(strings.Trim(s.name, "/"), "/")
			if !strings.HasSuffix(slice, ".slice") || !strings.HasSuffix(name, ".scope") || strings.Contains(name, "/") {
				return Usagef("with --scope, the path must be NAME.slice/NAME.scope")
			}
			unit := &cgconfig.Scope{Slice: slice, Name: name, Default: scope.SetDefault, PID: scope.PID}
			if group.Name = unit.Cgroup(); unit.Default {
				group.Name = ""
			}
			config.Scopes = append(config.Scopes, unit)
		}
		config.Groups = append(config.Groups, group)
	}
	return h.apply(config)
}

// controllerNames spells out *.
func (s spec) controllerNames() []string {
	if !slices.Contains(s.controllers, "*") {
		return s.controllers
	}
	var names []string
	for _, m := range s.mounts {
		if names = append(names, m.Controllers...); m.Version == 2 {
			names = append(names, "cgroup")
		}
	}
	return names
}

// Input is a file or a directory for cgconfigparser.
type Input struct {
	Path      string
	Directory bool
}

// Load is cgconfigparser. It goes on after a file that fails.
func (h *Host) Load(inputs []Input, flags PermFlags) error {
	if len(inputs) == 0 {
		return Usagef("name a file with -l or a directory with -L")
	}
	defaults, err := flags.parse()
	if err != nil {
		return err
	}
	var errs []error
	for _, input := range inputs {
		if _, err := os.Stat(input.Path); err != nil && input.Directory {
			errs = append(errs, failure{err, 1})
			continue
		} else if err != nil {
			errs = append(errs, failure{err, statusOther})
			continue
		}
		var ds source.Diagnostics
		files := source.Load(input.Path, nil, &ds)
		for _, file := range files {
			// A file that could not be decoded would load with lines missing.
			if !slices.ContainsFunc(ds, func(d source.Diagnostic) bool { return d.File == file.Path && d.Severity == source.Error }) {
				errs = append(errs, h.loadFile(file, defaults))
			}
		}
		errs = append(errs, h.report(ds, statusBadConfig))
	}
	return errors.Join(errs...)
}

func (h *Host) loadFile(file source.File, defaults cgconfig.Perm) error {
	var ds source.Diagnostics
	config := cgconfig.Parse([]source.File{file}, &ds)
	if err := h.report(ds, statusBadConfig); err != nil {
		return err
	}
	for _, group := range config.Groups {
		group.Perm = group.Perm.Or(defaults)
	}
	return h.apply(config)
}

func (h *Host) apply(config *cgconfig.Config) error {
	ds := hierarchy.NewManager(hierarchy.Options{Additive: true}).Apply(config)
	status := statusOther
	if os.Geteuid() != 0 {
		status = statusNotAllowed
	}
	for _, group := range config.Groups {
		for _, controller := range group.Controllers {
			for _, s := range controller.Settings {
				if !cgconfig.IsSetting(s.Key) && slices.ContainsFunc(ds, func(d source.Diagnostic) bool { return d.Position == s.Position }) {
					status = statusNoParameter
				}
			}
		}
	}
	return h.report(ds, status)
}

// report prints the warnings, and returns the errors.
func (h *Host) report(ds source.Diagnostics, status int) error {
	ds.Sort()
	var errs []error
	for _, d := range ds {
		// What came from the command line has no position.
		text := strings.TrimPrefix(d.String(), ": ")
		if d.Severity == source.Error {
			errs = append(errs, failure{errors.New(text), status})
		} else {
			fmt.Fprintln(h.errOut, text)
		}
	}
	return errors.Join(errs...)
}
