package cgtools

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"corral/internal/nss"
	"corral/loader/cgroupfs"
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

func (f PermFlags) parse(tool string) (cgconfig.Perm, error) {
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
			return perm, head(failf(statusGaveUp, "%q: %v", text, err), "%s wrong mode format %s", tool, text)
		}
	}
	for _, access := range []cgconfig.Access{perm.Admin, perm.Task} {
		for _, part := range []struct {
			only cgconfig.Access
			what string
		}{{cgconfig.Access{User: access.User}, "uid of user " + access.User.Name}, {cgconfig.Access{Group: access.Group}, "gid of group " + access.Group.Name}} {
			var ds source.Diagnostics
			resolver := cgconfig.Resolver{Accounts: nss.System{}, Diagnostics: &ds}
			if resolver.Resolve(cgconfig.Perm{Admin: part.only}); ds.Has(source.Error) {
				status := map[bool]int{true: statusOther, false: statusGaveUp}[tool == "cgcreate"]
				return perm, head(failf(status, "%s", ds[len(ds)-1].Cause), "%s: can't find %s.", tool, part.what)
			}
		}
	}
	return perm, nil
}

// ScopeFlags ask cgcreate for a systemd scope.
type ScopeFlags struct {
	Create, SetDefault bool
	PID                string
}

// Create is cgcreate.
func (h *Host) Create(groups []string, flags PermFlags, scope ScopeFlags) error {
	pid, _ := strconv.Atoi(scope.PID)
	switch {
	case scope.PID != "" && pid <= 1:
		return Misuse("cgcreate: Invalid pid "+scope.PID, "a scope takes a process other than the first")
	case len(groups) == 0:
		return Usagef("name a group with -g")
	case !scope.Create && scope.SetDefault:
		return Misuse(`cgcreate: "-S" requires "-c" to be provided`, "--setdefault needs --scope")
	case !scope.Create && pid != 0:
		return Usagef("--pid needs --scope")
	}
	specs, err := h.parseSpecs(groups)
	if missing, is := errors.AsType[missingController](err); is && missing.controller != "cgroup" {
		return head(failure{err, statusInvalid}, "cgcreate: controller %s can't be add", missing.controller)
	} else if is {
		return cannotCreate(failure{err, statusOther}, missing.group)
	} else if err != nil {
		return err
	}
	perm, err := flags.parse(h.tool)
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
			slice, name, hasSlash := strings.Cut(strings.Trim(s.name, "/"), "/")
			if !strings.HasSuffix(slice, ".slice") || !strings.HasSuffix(name, ".scope") || strings.Contains(name, "/") {
				return cannotCreate(failf(map[bool]int{true: statusFailed, false: statusInvalid}[hasSlash], "with --scope, the path must be NAME.slice/NAME.scope"), s.name)
			}
			unit := &cgconfig.Scope{Slice: slice, Name: name, Default: scope.SetDefault, PID: pid}
			if group.Name = unit.Cgroup(); unit.Default {
				group.Name = ""
			}
			config.Scopes = append(config.Scopes, unit)
		}
		config.Groups = append(config.Groups, group)
	}
	if err = h.apply(config, statusOther); err == nil {
		return nil
	}
	if scope.Create && Status(err) == statusOther {
		err = failure{err, statusFailed}
	}
	blamed := slices.IndexFunc(specs, func(s spec) bool { return strings.Contains(err.Error(), s.cgroup) })
	return cannotCreate(err, specs[max(blamed, 0)].name)
}

func cannotCreate(err error, name string) error {
	return head(err, "cgcreate: can't create cgroup %s: %s", name, reasonOf(err))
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
	defaults, err := flags.parse(h.tool)
	if err != nil {
		return err
	}
	var errs []error
	for _, input := range inputs {
		if _, err := os.Stat(input.Path); err != nil && input.Directory {
			errs = append(errs, head(failure{err, 1}, "cgconfigparser: cannot open %s: %s", input.Path, strerrorOf(err)))
			continue
		} else if err != nil {
			errs = append(errs, cannotLoad(failure{err, statusOther}, input.Path))
			continue
		}
		var ds source.Diagnostics
		files := source.Load(input.Path, nil, &ds)
		for _, file := range files {
			// A file that could not be decoded would load with lines missing.
			if !slices.ContainsFunc(ds, func(d source.Diagnostic) bool { return d.File == file.Path && d.Severity == source.Error }) {
				errs = append(errs, cannotLoad(h.loadFile(file, defaults), file.Path))
			}
		}
		errs = append(errs, cannotLoad(h.report(ds, statusBadConfig), input.Path))
	}
	return errors.Join(errs...)
}

func cannotLoad(err error, file string) error {
	if err == nil {
		return nil
	}
	return head(err, "cgconfigparser; error loading %s: %s", file, reasonOf(err))
}

func (h *Host) loadFile(file source.File, defaults cgconfig.Perm) error {
	var ds source.Diagnostics
	config := cgconfig.Parse([]source.File{file}, &ds)
	if err := h.report(ds, statusBadConfig); err != nil {
		line := ds[slices.IndexFunc(ds, func(d source.Diagnostic) bool { return d.Severity == source.Error })].Line
		return head(err, "error at line number %d\ncgconfigparser; error loading %s: %s", line, file.Path, reasons[statusBadConfig])
	}
	isDaemons, err := h.tellDaemon(file)
	if err != nil {
		return err
	}
	for _, group := range config.Groups {
		group.Perm = group.Perm.Or(defaults)
	}
	if err := h.apply(config, statusInvalid); err != nil || isDaemons {
		return err
	}
	for _, group := range config.Groups {
		for _, controller := range group.Controllers {
			for _, m := range h.mountsHaving(controller.Name) {
				var written []cgconfig.Setting
				for _, w := range cgconfig.Translate(controller.Settings, m.Version, new(source.Diagnostics)) {
					written = append(written, cgconfig.Setting{Key: w.File, Value: w.Text(w.Value)})
				}
				h.warnOfUndoing(m, path.Join("/", group.Name), written)
			}
		}
	}
	return nil
}

func (h *Host) mountsHaving(controller string) cgroupfs.Mounts {
	found, _ := h.mounts.For([]string{controller})
	return found
}

func (h *Host) apply(config *cgconfig.Config, status int) error {
	ds := hierarchy.NewManager(hierarchy.Options{Additive: true}).Apply(config)
	if os.Geteuid() != 0 {
		status = statusNotAllowed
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
