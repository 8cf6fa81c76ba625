package cgtools

import (
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/util"

	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Clear is cgclear. It moves processes out and kills none.
func (h *Host) Clear(inputs []Input, onlyEmpty bool) error {
	var ds source.Diagnostics
	var configs []*cgconfig.Config
	for _, input := range inputs {
		for _, file := range source.Load(input.Path, nil, &ds) {
			configs = append(configs, cgconfig.Parse([]source.File{file}, &ds))
		}
	}
	switch {
	case len(inputs) > 0:
	case util.IsRunningSystemd():
		// The other groups, and the mounts, are systemd's and the container runtimes'.
		configs = append(configs, cgconfig.Parse(source.Load("", cgconfig.DefaultPaths, &ds), &ds))
	default:
		return h.clearEverything(onlyEmpty)
	}
	if err := h.report(ds, statusBadConfig); err != nil {
		return err
	}
	var errs []error
	for _, config := range slices.Backward(configs) {
		if onlyEmpty {
			config.Groups, config.Templates, config.Scopes = slices.DeleteFunc(config.Groups, h.isInUse), nil, nil
		}
		h.warnOfRemaking(config.Groups)
		errs = append(errs, h.report(hierarchy.NewManager(hierarchy.Options{}).Stop(config), statusOther))
	}
	return errors.Join(errs...)
}

func (h *Host) isInUse(group *cgconfig.Group) bool {
	return slices.ContainsFunc(h.mounts, func(m *cgroupfs.Mount) bool { return hasProcesses(m, h.cgroup(group.Name)) })
}

func hasProcesses(m *cgroupfs.Mount, top string) bool {
	return slices.ContainsFunc(m.Subtree(top), func(cgroup string) bool { return m.CountProcesses(cgroup) > 0 })
}

func (h *Host) warnOfRemaking(groups []*cgconfig.Group) {
	for _, group := range groups[:min(len(groups), 1)] {
		_ = slices.ContainsFunc(h.mounts, func(m *cgroupfs.Mount) bool { return h.warnIfRemade(m, path.Join("/", h.scope, group.Name)) })
	}
}

func (h *Host) warnIfRemade(m *cgroupfs.Mount, cgroup string) bool {
	kept := declared(m, cgroup)
	if kept != nil && kept.Remade {
		h.warnf("the daemon will make %s again, since %s declares it", cgroup, kept.At.FileLine())
	}
	return kept != nil && kept.Remade
}

// clearEverything leaves v2 mounted, as libcgroup does.
func (h *Host) clearEverything(onlyEmpty bool) error {
	var errs []error
	config := &cgconfig.Config{}
	for _, m := range h.mounts {
		for _, cgroup := range slices.Backward(m.Subtree("/")[1:]) {
			if !onlyEmpty || !hasProcesses(m, cgroup) {
				errs = append(errs, m.Remove(cgroup, "/"))
			}
		}
		if m.Version == 1 && !slices.ContainsFunc(m.Controllers, func(name string) bool { return strings.HasPrefix(name, "name=systemd") }) {
			for _, dir := range m.Dirs() {
				config.Mounts = append(config.Mounts, &cgconfig.Mount{Dir: dir})
			}
		}
	}
	return errors.Join(append(errs, h.report(hierarchy.NewManager(hierarchy.Options{}).Stop(config), statusOther))...)
}
