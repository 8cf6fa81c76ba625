package hierarchy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// standardDir is where hosts keep their hierarchies.
const standardDir = "/sys/fs/cgroup"

// mountAll mounts what the configuration declares, and then what its groups still lack.
func mountAll(tx *transaction) {
	var err error
	if tx.mounts, err = cgroupfs.Detect(); err != nil {
		tx.diagnostics.Errorf(tx.layout.position(), "%v", err)
		return
	}
	config := tx.layout.config
	for _, entry := range config.Mounts {
		if err := mountEntry(tx, entry); err != nil {
			tx.diagnostics.Errorf(entry.Position, "mount %s at %s: %v", strings.Join(entry.Controllers, ","), entry.Dir, err)
		}
	}
	tried := map[string]bool{"cgroup": true}
	for _, group := range slices.Concat(config.Groups, config.Templates) {
		if len(tx.mounts) == 0 && !tx.failed() && !tx.additive {
			if err := mountUnified(tx, standardDir); err != nil {
				tx.diagnostics.Errorf(group.Position, "no cgroup hierarchy is mounted, and mounting v2 at %s failed: %v", standardDir, err)
			}
		}
		for _, controller := range group.Controllers {
			if !tried[controller.Name] && tx.layout.hierarchyOf(controller.Name, tx.mounts) == nil && !tx.additive && !tx.failed() {
				mountBesideOthers(tx, controller.Name, controller.Position)
			}
			tried[controller.Name] = true
		}
	}
}

// mountBesideOthers adds a v1 hierarchy where a v1 host keeps them.
func mountBesideOthers(tx *transaction, controller string, at source.Position) {
	dir := filepath.Join(standardDir, strings.TrimPrefix(v1Name(controller), "name="))
	if containing(tx.mounts, dir) != nil {
		return
	}
	if err := mountV1(tx, &cgconfig.Mount{Dir: dir}, []string{controller}); err != nil {
		tx.diagnostics.Errorf(at, "no mounted hierarchy has the %s controller, and mounting it at %s failed: %v", controller, dir, err)
	}
}

func mountEntry(tx *transaction, declared *cgconfig.Mount) error {
	entry := *declared
	entry.Dir = resolveLinks(entry.Dir)
	if i := slices.Index(entry.Controllers, cgconfig.AllControllers); i >= 0 {
		all := cgroupfs.KernelControllers()
		if unified := tx.mounts.Unified(); unified != nil && (unified.Has("cpu") || unified.Has("memory")) {
			all = []string{"cgroup"}
		}
		entry.Controllers = slices.Concat(entry.Controllers[:i], all, entry.Controllers[i+1:])
	}
	found, missing := ownersOf(tx, entry.Controllers)
	if len(found) > 0 {
		// A name only labels the hierarchy of the controllers beside it.
		missing = slices.DeleteFunc(missing, func(name string) bool { return strings.HasPrefix(name, "name=") })
	}
	host := containing(tx.mounts, entry.Dir)
	switch {
	case len(missing) > 0 && host != nil:
		return fmt.Errorf("that is inside the %s hierarchy, which lacks %s", host.Name(), strings.Join(missing, ","))
	case len(missing) > 0 && anyBeneath(tx.mounts, entry.Dir):
		return errors.New("that would hide the hierarchies that are mounted beneath it")
	case len(missing) > 0:
		if len(found) > 0 {
			tx.diagnostics.Warnf(entry.Position, "only %s is mounted at %s; the others are in use at %s", strings.Join(missing, ","), entry.Dir, listDirs(found))
		}
		return mountMissing(tx, &entry, missing)
	case len(found) == 1 && found[0].IsAt(entry.Dir):
	case len(found) > 1, host != nil, anyBeneath(tx.mounts, entry.Dir):
		tx.diagnostics.Warnf(entry.Position, "nothing is mounted at %s; the groups of %s go to %s, which is mounted already",
			entry.Dir, strings.Join(entry.Controllers, ","), listDirs(found))
	default:
		// Mounting cgroup2 a second time would reset its options.
		from := found[0].Dir
		return mountCgroupFS(tx, fmt.Sprintf("bind %s to %s", from, entry.Dir), entry.Dir, nil,
			func() error { return unix.Mount(from, entry.Dir, "", unix.MS_BIND, "") })
	}
	return nil
}

// ownersOf is For, except that a hybrid host's bare v2 tree does not stand in for v1 controllers.
func ownersOf(tx *transaction, controllers []string) (cgroupfs.Mounts, []string) {
	mounts := tx.mounts
	if unified := mounts.Unified(); unified != nil && !unified.Has("cpu") && !unified.Has("memory") && !slices.Contains(controllers, "cgroup") {
		mounts = slices.DeleteFunc(slices.Clone(mounts), func(m *cgroupfs.Mount) bool { return m == unified && !slices.ContainsFunc(controllers, m.Has) })
	}
	return mounts.For(controllers)
}

func mountMissing(tx *transaction, entry *cgconfig.Mount, controllers []string) error {
	if slices.Contains(controllers, "cgroup") {
		return mountUnified(tx, entry.Dir)
	}
	err := mountV1(tx, entry, controllers)
	// Newer kernels can be built or booted without the v1 side of a controller.
	if (errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT)) && tx.mounts.Unified() == nil && mountUnified(tx, entry.Dir) == nil {
		if _, missing := tx.mounts.For(controllers); len(missing) == 0 {
			tx.diagnostics.Warnf(entry.Position, "this kernel refuses %s in cgroup v1, so v2 is mounted at %s", strings.Join(controllers, ","), entry.Dir)
			return nil
		}
	}
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%w (a controller belongs to a hierarchy that is not mounted here, or still has groups)", err)
	}
	return err
}

func v1Name(controller string) string {
	if controller == "io" {
		return "blkio"
	}
	return controller
}

var mountFlags = map[string]uintptr{"nodev": unix.MS_NODEV, "noexec": unix.MS_NOEXEC, "nosuid": unix.MS_NOSUID}

func mountV1(tx *transaction, entry *cgconfig.Mount, controllers []string) error {
	planned := &cgroupfs.Mount{Dir: entry.Dir, Version: 1, ID: -1 - len(tx.mounts)}
	for _, controller := range controllers {
		planned.Controllers = append(planned.Controllers, v1Name(controller))
	}
	options := planned.Name()
	if len(controllers) == 1 && strings.HasPrefix(options, "name=") {
		options = "none," + options
	}
	var flags uintptr
	for _, flag := range entry.Flags {
		flags |= mountFlags[flag]
	}
	return mountCgroupFS(tx, fmt.Sprintf("mount %s at %s", planned.Name(), entry.Dir), entry.Dir, planned,
		func() error { return unix.Mount("cgroup", entry.Dir, "cgroup", flags, options) })
}

func mountUnified(tx *transaction, dir string) error {
	planned := &cgroupfs.Mount{Dir: dir, Version: 2, Controllers: []string{"cpu", "cpuset", "hugetlb", "io", "memory", "misc", "pids", "rdma"}}
	return mountCgroupFS(tx, "mount cgroup v2 at "+dir, dir, planned,
		func() error {
			return unix.Mount("cgroup2", dir, "cgroup2", unix.MS_NODEV|unix.MS_NOEXEC|unix.MS_NOSUID, "")
		})
}

// mountCgroupFS runs call at dir. In a dry run, planned stands in for the new hierarchy.
func mountCgroupFS(tx *transaction, what, dir string, planned *cgroupfs.Mount, call func() error) error {
	if tx.dry {
		if tx.changes = append(tx.changes, what); planned != nil {
			tx.mounts = append(tx.mounts, planned)
			tx.widened[planned.At("/")] = true
		}
		return nil
	}
	if err := makeMountPoint(tx, dir); err != nil {
		return err
	}
	if err := tx.do(what, call, func() error { return unmount(tx, dir) }); err != nil {
		return err
	}
	var err error
	if tx.mounts, err = cgroupfs.Detect(); err != nil {
		return err
	}
	if m := containing(tx.mounts, dir); m != nil {
		r := cgroupfs.LoadRecord(m.Path("/"))
		if !slices.Contains(r.Mounted, dir) {
			r.Mounted = append(r.Mounted, dir)
		}
		tx.saveRecord(m, "/", r)
	}
	return nil
}

func makeMountPoint(tx *transaction, dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return cgroupfs.ErrnoOf(err)
	}
	parent := filepath.Dir(dir)
	if err := makeMountPoint(tx, parent); err != nil {
		return err
	}
	// sysfs takes no directory, so v1 hosts keep their mount points on a tmpfs.
	if mounted, err := mountinfo.Mounted(parent); parent == standardDir && err == nil && !mounted {
		err := tx.do("mount tmpfs at "+parent,
			func() error {
				return unix.Mount("tmpfs", parent, "tmpfs", unix.MS_NODEV|unix.MS_NOEXEC|unix.MS_NOSUID, "mode=755")
			},
			func() error { return unix.Unmount(parent, 0) })
		if err != nil {
			return err
		}
	}
	if err := unix.Mkdir(dir, 0o755); err != nil {
		return fmt.Errorf("create %s: %w", dir, err)
	}
	tx.onUndo("create "+dir, func() error { return unix.Rmdir(dir) })
	return nil
}

// resolveLinks follows links such as /sys/fs/cgroup/cpu, in as much of the path as exists.
func resolveLinks(dir string) string {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return resolved
	}
	return filepath.Join(resolveLinks(filepath.Dir(dir)), filepath.Base(dir))
}

// containing returns the hierarchy that the directory lies in, or nil.
func containing(mounts cgroupfs.Mounts, dir string) *cgroupfs.Mount {
	for _, m := range mounts {
		if slices.ContainsFunc(m.Dirs(), func(top string) bool { return cgroupfs.IsWithin(dir, top) }) {
			return m
		}
	}
	return nil
}

func anyBeneath(mounts cgroupfs.Mounts, dir string) bool {
	return slices.ContainsFunc(mounts, func(m *cgroupfs.Mount) bool {
		return slices.ContainsFunc(m.Dirs(), func(point string) bool { return cgroupfs.IsWithin(point, dir) })
	})
}

// listDirs names the mount points, for a message.
func listDirs(mounts cgroupfs.Mounts) string {
	var dirs []string
	for _, m := range mounts {
		dirs = append(dirs, m.Dir)
	}
	return strings.Join(dirs, ", ")
}
