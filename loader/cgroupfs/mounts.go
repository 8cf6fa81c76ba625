// Package cgroupfs finds the mounted hierarchies, and opens every file of their cgroups.
//
// A cgroup is named as in /proc/PID/cgroup: "/" or "/a/b".
package cgroupfs

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Mount is one cgroup hierarchy.
type Mount struct {
	Dir     string `json:"dir"`
	Version int    `json:"version"`
	// ID is the first field of /proc/PID/cgroup; 0 for v2.
	ID int `json:"id"`
	// Controllers includes name=x.
	Controllers []string `json:"controllers"`
	// FavorDynmods means that a move never waits for an RCU grace period.
	FavorDynmods bool `json:"favordynmods,omitempty"`
	// Aliases are the other places where the whole hierarchy is mounted.
	Aliases []string `json:"aliases,omitempty"`
}

// Mounts has one entry for each hierarchy, in the order of mounting.
type Mounts []*Mount

// Detect finds the hierarchies that are mounted whole and not hidden by a later mount.
func Detect() (Mounts, error) {
	infos, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	if err != nil {
		return nil, fmt.Errorf("list cgroup mounts: %w", err)
	}
	if len(infos) == 0 {
		return nil, nil
	}
	self, err := procfs.Self()
	if err != nil {
		return nil, err
	}
	own, err := self.Cgroups()
	if err != nil {
		return nil, err
	}
	var mounts Mounts
	for _, info := range infos {
		if info.Root != "/" || !isVisible(info) {
			continue
		}
		found, err := describeMount(info, own)
		if err != nil {
			return nil, err
		}
		switch first := mounts.ByID(found.ID); {
		case first == nil:
			mounts = append(mounts, found)
		case !first.IsAt(found.Dir):
			first.Aliases = append(first.Aliases, found.Dir)
		}
	}
	return mounts, nil
}

func isVisible(info *mountinfo.Info) bool {
	var stat unix.Stat_t
	return unix.Stat(info.Mountpoint, &stat) == nil && stat.Dev == unix.Mkdev(uint32(info.Major), uint32(info.Minor))
}

func describeMount(info *mountinfo.Info, own []procfs.Cgroup) (*Mount, error) {
	options := strings.Split(info.VFSOptions, ",")
	m := &Mount{Dir: info.Mountpoint, Version: 2, FavorDynmods: slices.Contains(options, "favordynmods")}
	if info.FSType == "cgroup2" {
		offered, err := m.Read("/", "cgroup.controllers")
		m.Controllers = strings.Fields(offered)
		return m, err
	}
	for _, line := range own {
		if line.HierarchyID != 0 && slices.Contains(options, line.Controllers[0]) {
			m.Version, m.ID, m.Controllers = 1, line.HierarchyID, line.Controllers
			return m, nil
		}
	}
	return nil, fmt.Errorf("the hierarchy at %s is not in /proc/self/cgroup", m.Dir)
}

// ByID returns the hierarchy with that ID, or nil.
func (mounts Mounts) ByID(id int) *Mount {
	for _, m := range mounts {
		if m.ID == id {
			return m
		}
	}
	return nil
}

// Unified returns the v2 hierarchy, or nil.
func (mounts Mounts) Unified() *Mount { return mounts.ByID(0) }

// For returns the hierarchies that have the controllers, each once, and the controllers that
// none has. "*" is every hierarchy with a controller, and "cgroup" is v2 itself.
func (mounts Mounts) For(controllers []string) (found Mounts, missing []string) {
	for _, controller := range controllers {
		var matches Mounts
		if controller == "*" {
			matches = mounts.withControllers()
		} else if m := mounts.Owner(controller); m != nil {
			matches = Mounts{m}
		}
		if len(matches) == 0 {
			missing = append(missing, controller)
		}
		for _, m := range matches {
			if !slices.Contains(found, m) {
				found = append(found, m)
			}
		}
	}
	return found, missing
}

func (mounts Mounts) withControllers() Mounts {
	found := slices.DeleteFunc(slices.Clone(mounts), func(m *Mount) bool {
		return !slices.ContainsFunc(m.Controllers, func(name string) bool { return !strings.HasPrefix(name, "name=") })
	})
	if unified := mounts.Unified(); len(found) == 0 && unified != nil {
		return Mounts{unified}
	}
	return found
}

// Owner returns the hierarchy that has a controller or does its job, or nil.
func (mounts Mounts) Owner(controller string) *Mount {
	for _, m := range mounts {
		if m.Has(controller) {
			return m
		}
	}
	switch controller {
	case "io":
		if i := slices.IndexFunc(mounts, func(m *Mount) bool { return m.Has("blkio") }); i >= 0 {
			return mounts[i]
		}
	case "cgroup", "blkio", "cpuacct", "devices", "freezer", "net_cls", "net_prio", "perf_event":
		return mounts.Unified()
	}
	return nil
}

// Has reports whether the hierarchy has a controller of exactly that name.
func (m *Mount) Has(controller string) bool { return slices.Contains(m.Controllers, controller) }

// Path returns the directory of a cgroup. It never lies outside the mount.
func (m *Mount) Path(cgroup string) string { return filepath.Join(m.Dir, filepath.Join("/", cgroup)) }

// Name is the hierarchy's name in messages and metrics: "unified", or its v1 controllers.
func (m *Mount) Name() string {
	if m.Version == 2 {
		return "unified"
	}
	return strings.Join(m.Controllers, ",")
}

// Dirs returns Dir and the aliases.
func (m *Mount) Dirs() []string { return append([]string{m.Dir}, m.Aliases...) }

// IsAt reports whether the hierarchy is mounted at that directory.
func (m *Mount) IsAt(dir string) bool { return slices.Contains(m.Dirs(), dir) }

// KernelControllers returns the controllers that v1 could mount, in the kernel's order.
func KernelControllers() (names []string) {
	for _, controller := range summaries() {
		if controller.Enabled == 1 {
			names = append(names, controller.SubsysName)
		}
	}
	return names
}

// HasGroups reports whether the kernel still holds a v1 cgroup beside the root, even a removed one.
func (m *Mount) HasGroups() bool {
	return slices.ContainsFunc(summaries(), func(c procfs.CgroupSummary) bool { return m.Has(c.SubsysName) && c.Cgroups != 1 })
}

func summaries() (controllers []procfs.CgroupSummary) {
	if files, err := procfs.NewDefaultFS(); err == nil {
		controllers, _ = files.CgroupSummarys()
	}
	return controllers
}

// CgroupsOf returns a process's cgroup in each hierarchy, by hierarchy ID.
func CgroupsOf(pid int) (map[int]string, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return nil, err
	}
	lines, err := process.Cgroups()
	cgroups := make(map[int]string, len(lines))
	for _, line := range lines {
		cgroups[line.HierarchyID] = line.Path
	}
	return cgroups, err
}

// Place is a cgroup in one hierarchy.
type Place struct {
	Hierarchy int
	Cgroup    string
}

// At returns the Place of a cgroup in this hierarchy.
func (m *Mount) At(cgroup string) Place { return Place{m.ID, cgroup} }

// ChildrenFirst is an order for sorting.
func ChildrenFirst(a, b Place) int { return strings.Compare(b.Cgroup, a.Cgroup) }
