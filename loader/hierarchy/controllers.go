package hierarchy

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/util"
	"golang.org/x/sys/unix"

	"corral/rules/cgconfig"
)

// holdGroup keeps controllers enabled at the root. On a daemon-reload, systemd disables those
// that none of its units use, unless a top-level group passes them on.
const holdGroup = "/" + cgconfig.ReservedPrefix + "hold"

// enable turns v2 controllers on for the children of each parent, from the top down.
func (tx *transaction) enable(m *Mount, parents, controllers []string) error {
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
func (tx *transaction) enableIfPossible(m *Mount, cgroup string, controllers []string) {
	parents := slices.DeleteFunc(ancestorsOf(cgroup), func(parent string) bool { return !isWithin(parent, tx.layout.root) })
	for _, controller := range controllers {
		if m.Has(controller) && slices.Contains(m.words(tx.layout.root, "cgroup.controllers"), controller) {
			_ = tx.enable(m, parents, []string{controller})
		}
	}
}

func (tx *transaction) isEnabled(m *Mount, parent, controller string) bool {
	at := place{m.ID, parent}
	if _, cached := tx.enabled[at]; !cached {
		tx.enabled[at] = m.words(parent, subtreeControlFile)
	}
	return slices.Contains(tx.enabled[at], controller)
}

func (tx *transaction) enableIn(m *Mount, parent, controller string) error {
	if tx.isEnabled(m, parent, controller) {
		return nil
	}
	err := tx.makeRoom(m, parent)
	if err == nil {
		err = tx.do(fmt.Sprintf("enable %s in %s", controller, m.Path(parent)),
			func() error { return m.Write(parent, subtreeControlFile, "+"+controller) },
			func() error { return m.Write(parent, subtreeControlFile, "-"+controller) })
	}
	switch {
	case err == nil:
		at := place{m.ID, parent}
		tx.enabled[at], tx.widened[at] = append(tx.enabled[at], controller), true
		return nil
	case errors.Is(err, unix.ENOENT) && m.Exists(parent):
		err = errors.New("the kernel does not offer it there; it may belong to a v1 hierarchy, or not be delegated")
	case errors.Is(err, unix.EINVAL) && controller == "cpu":
		err = errors.New("invalid argument; this kernel needs every real-time process in the root cgroup")
	}
	return fmt.Errorf("enable %s in %s: %w", controller, m.Path(parent), errnoOf(err))
}

// makeRoom moves a v2 group's processes to a leaf beneath it, where its limits still hold, so
// that it may control its children. The kernel does not insist on this for cpu, cpuset and pids:
// it lets them be enabled, and then refuses every process in the children.
func (tx *transaction) makeRoom(m *Mount, cgroup string) error {
	if len(m.words(cgroup, procsFile)) == 0 || !m.hasFile(cgroup, "cgroup.type") || m.hasThreadedChild(cgroup) {
		return nil
	}
	declared := tx.layout.groups[place{m.ID, cgroup}]
	if cgroup != tx.layout.root && (declared == nil || declared.implicit) && !m.loadRecord(cgroup).Created {
		return errors.New("it holds processes, and cgroup v2 lets a group have either processes or controlled children")
	}
	leaf := restLeafOf(cgroup)
	if err := tx.makeCgroup(m, leaf); err != nil {
		return err
	}
	enabled := m.words(cgroup, subtreeControlFile)
	return tx.do(fmt.Sprintf("move the processes of %s to %s", m.Path(cgroup), cgconfig.RestLeaf),
		func() error {
			// Once the group has become a thread root, its children take no process.
			for _, controller := range enabled {
				defer m.Write(cgroup, subtreeControlFile, "+"+controller) //nolint:errcheck // The next repair retries.
				_ = m.Write(cgroup, subtreeControlFile, "-"+controller)
			}
			return m.moveAll(cgroup, leaf)
		},
		func() error { return m.moveAll(leaf, cgroup) })
}

func restLeafOf(cgroup string) string { return path.Join(cgroup, cgconfig.RestLeaf) }

func (m *Mount) hasThreadedChild(cgroup string) bool {
	return slices.ContainsFunc(m.Children(cgroup), func(child string) bool {
		kind, _ := m.Read(child, "cgroup.type")
		return kind == "threaded"
	})
}

// controlsChildren reports whether v2 forbids processes in the cgroup.
func (m *Mount) controlsChildren(cgroup string) bool {
	return m.Version == 2 && len(m.words(cgroup, subtreeControlFile)) > 0 &&
		m.hasFile(cgroup, "cgroup.type") && !m.hasThreadedChild(cgroup)
}

// entryOf returns the cgroup that takes a group's processes: itself, or its leaf if it has one.
func (m *Mount) entryOf(cgroup string) string {
	if leaf := restLeafOf(cgroup); m.Version == 2 && m.Exists(leaf) {
		return leaf
	}
	return cgroup
}

// IsInternal reports whether Corral made the cgroup for its own ends.
func IsInternal(cgroup string) bool {
	return strings.HasPrefix(path.Base(cgroup), cgconfig.ReservedPrefix)
}
