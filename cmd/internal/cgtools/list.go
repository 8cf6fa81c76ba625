package cgtools

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// ListGroups is lscgroup.
func (h *Host) ListGroups(groups []string) error {
	specs, err := h.parseSpecs(groups)
	if missing, is := errors.AsType[missingController](err); is {
		return head(failure{err, statusFailed}, "lscgroup: cannot find group %s..:%s: %s", missing.controller, missing.group, reasons[statusFailed])
	} else if err != nil {
		return err
	}
	if len(specs) == 0 {
		// libcgroup does not show systemd's own hierarchy either.
		shown := slices.DeleteFunc(slices.Clone(h.mounts), func(m *cgroupfs.Mount) bool { return len(m.Controllers) == 0 || m.Has("name=systemd") })
		specs = []spec{{cgroup: h.cgroup("."), mounts: shown}}
	}
	for _, s := range specs {
		for _, m := range s.mounts {
			for i, cgroup := range m.Subtree(s.cgroup) {
				if s.name == "/" || !strings.HasPrefix(s.name, "/") {
					cgroup = path.Join("/", strings.TrimPrefix(cgroup, h.scope))
				}
				if i == 0 && cgroup != "/" {
					cgroup += "/"
				}
				fmt.Fprintf(h.out, "%s:%s\n", strings.Join(m.Controllers, ","), cgroup)
			}
		}
	}
	return nil
}

// SubsystemFlags are the options of lssubsys.
type SubsystemFlags struct {
	All, Hierarchies, MountPoint, AllMountPoints bool
}

// ListSubsystems is lssubsys.
func (h *Host) ListSubsystems(wanted []string, flags SubsystemFlags) {
	var listed cgroupfs.Mounts
	for _, controller := range cgroupfs.KernelControllers() {
		if len(wanted) > 0 && !slices.Contains(wanted, controller) && !slices.Contains(wanted, cgconfig.UnifiedName(controller)) {
			continue
		}
		i := slices.IndexFunc(h.mounts, func(m *cgroupfs.Mount) bool { return m.Has(nameIn(m, controller)) })
		switch {
		case i < 0 && flags.All:
			fmt.Fprintln(h.out, controller)
		case i >= 0 && !slices.Contains(listed, h.mounts[i]):
			listed = append(listed, h.mounts[i])
		}
	}
	for _, m := range listed {
		switch names := strings.Join(m.Controllers, ","); {
		case flags.AllMountPoints:
			for _, dir := range m.Dirs() {
				fmt.Fprintln(h.out, names, dir)
			}
		case flags.MountPoint:
			fmt.Fprintln(h.out, names, m.Dir)
		case flags.Hierarchies:
			fmt.Fprintln(h.out, names, m.ID)
		default:
			fmt.Fprintln(h.out, names)
		}
	}
}
