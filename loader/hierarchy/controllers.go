package hierarchy

import (
	"errors"
	"fmt"
	"slices"

	"github.com/coreos/go-systemd/v22/util"
	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// holdGroup keeps controllers enabled at the root. On a daemon-reload, systemd disables those
// that none of its units use, unless a top-level group passes them on.
const holdGroup = "/" + cgconfig.ReservedPrefix + "hold"

// enable turns v2 controllers on for the children of each parent, from the top down.
func (tx *transaction) enable(m *cgroupfs.Mount, parents, controllers []string) error {
	if m.Version != 2 {
		return nil
	}
	for _, parent := range parents {
		for _, controller := range controllers {
			if err := tx.enableIn(m, parent, controller); err != nil {
				return err
			}
			if parent == "/" && tx.layout.root == "/" && util.IsRunningSystemd() && tx.makeCgroup(m, holdGroup) == nil {
				// An unprivileged tool cannot hold it, and need not.
				_ = tx.enableIn(m, holdGroup, controller)
			}
		}
	}
	return nil
}

// enableIfPossible is for controllers that only a rule names. No limit depends on them, so they
// justify neither a failure nor a change above the root.
func (tx *transaction) enableIfPossible(m *cgroupfs.Mount, cgroup string, controllers []string) {
	parents := slices.DeleteFunc(cgroupfs.AncestorsOf(cgroup), func(parent string) bool { return !cgroupfs.IsWithin(parent, tx.layout.root) })
	for _, controller := range controllers {
		if m.Has(controller) && slices.Contains(m.Words(tx.layout.root, "cgroup.controllers"), controller) {
			_ = tx.enable(m, parents, []string{controller})
		}
	}
}

// isEnabled reports whether a parent's children have the controller.
func (tx *transaction) isEnabled(m *cgroupfs.Mount, parent, controller string) bool {
	at := m.At(parent)
	if _, cached := tx.enabled[at]; !cached {
		tx.enabled[at] = m.Words(parent, cgroupfs.SubtreeControlFile)
	}
	return slices.Contains(tx.enabled[at], controller)
}

// enableIn turns a controller on for the children of one parent.
func (tx *transaction) enableIn(m *cgroupfs.Mount, parent, controller string) error {
	if tx.isEnabled(m, parent, controller) {
		return nil
	}
	err := tx.makeRoom(m, parent)
	if err == nil {
		err = tx.do(fmt.Sprintf("enable %s in %s", controller, m.Path(parent)),
			func() error { return m.Write(parent, cgroupfs.SubtreeControlFile, "+"+controller) },
			func() error { return m.Write(parent, cgroupfs.SubtreeControlFile, "-"+controller) })
	}
	switch {
	case err == nil:
		at := m.At(parent)
		tx.enabled[at], tx.widened[at] = append(tx.enabled[at], controller), true
		return nil
	case errors.Is(err, unix.ENOENT) && m.Exists(parent):
		err = errors.New("the kernel does not offer it there; it may belong to a v1 hierarchy, or not be delegated")
	case errors.Is(err, unix.EINVAL) && controller == "cpu":
		err = errors.New("invalid argument; this kernel needs every real-time process in the root cgroup")
	}
	return fmt.Errorf("enable %s in %s: %w", controller, m.Path(parent), cgroupfs.ErrnoOf(err))
}

// makeRoom moves a v2 group's processes to a leaf beneath it, where its limits still hold, so
// that it may control its children. The kernel does not insist on this for cpu, cpuset and pids:
// it lets them be enabled, and then refuses every process in the children.
func (tx *transaction) makeRoom(m *cgroupfs.Mount, cgroup string) error {
	if len(m.Words(cgroup, cgroupfs.ProcsFile)) == 0 || !m.HasFile(cgroup, "cgroup.type") || m.HasThreadedChild(cgroup) {
		return nil
	}
	declared := tx.layout.groups[m.At(cgroup)]
	if cgroup != tx.layout.root && (declared == nil || declared.implicit) && !cgroupfs.LoadRecord(m.Path(cgroup)).Created {
		return errors.New("it holds processes, and cgroup v2 lets a group have either processes or controlled children")
	}
	leaf := cgroupfs.RestLeafOf(cgroup)
	if err := tx.makeCgroup(m, leaf); err != nil {
		return err
	}
	enabled := m.Words(cgroup, cgroupfs.SubtreeControlFile)
	return tx.do(fmt.Sprintf("move the processes of %s to %s", m.Path(cgroup), cgconfig.RestLeaf),
		func() error {
			// Once the group has become a thread root, its children take no process.
			for _, controller := range enabled {
				defer m.Write(cgroup, cgroupfs.SubtreeControlFile, "+"+controller) //nolint:errcheck // The next repair retries.
				_ = m.Write(cgroup, cgroupfs.SubtreeControlFile, "-"+controller)
			}
			return m.MoveAll(cgroup, leaf)
		},
		func() error { return m.MoveAll(leaf, cgroup) })
}
