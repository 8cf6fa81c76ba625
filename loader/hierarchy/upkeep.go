package hierarchy

import (
	"errors"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/source"
)

// Size counts the cgroups that Repair looks at.
func (m *Manager) Size() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.layout.Groups) + len(m.Templates.instances.byPlace) + len(m.caps.capped)
}

// repairBatch is how many cgroups are checked before Prepare gets a turn.
const repairBatch = 32

// Repair undoes whatever differs from the configuration and the caps.
func (m *Manager) Repair() (changes []string, ds source.Diagnostics) {
	m.mu.Lock()
	l := m.layout
	nodes, capped := m.Templates.ManagedNodes(l, m.Mounts()), m.caps.Places()
	m.mu.Unlock()

	locked := func(work func(tx *Transaction)) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.layout == l {
			tx := m.begin(l)
			tx.Repairing = true
			work(tx)
			changes, ds = append(changes, tx.Changes...), append(ds, tx.Diagnostics...)
		}
	}
	locked(startScopes)
	for batch := range slices.Chunk(nodes, repairBatch) {
		locked(func(tx *Transaction) {
			// A group that was made for a rule is made again only for a process.
			Converge(tx, slices.DeleteFunc(batch, func(n *Node) bool { return l.Groups[n.Place()] != n && !n.Mount.Exists(n.Cgroup) }))
		})
	}
	for _, at := range capped {
		locked(func(tx *Transaction) { m.caps.Repair(tx, at) })
	}
	return changes, ds
}

// Watch is a file and the inotify events that mean drift in it.
type Watch struct {
	Path   string
	Events uint32
}

// FilesToWatch never asks for the writes in a whole directory, or every move would look like drift.
func (m *Manager) FilesToWatch() []Watch {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.Templates.Unwatched, m.caps.Unwatched = false, false
	var structure, settings []Watch
	addParents := func(mount *cgroupfs.Mount, cgroup string) {
		for _, parent := range cgroupfs.AncestorsOf(cgroup) {
			if mount.Version == 2 {
				structure = append(structure, Watch{filepath.Join(mount.Path(parent), cgroupfs.SubtreeControlFile), unix.IN_MODIFY})
			}
		}
	}
	for _, n := range m.Templates.ManagedNodes(m.layout, m.Mounts()) {
		if len(n.Controllers) > 0 {
			addParents(n.Mount, n.Cgroup)
		}
		if m.layout.Groups[n.Place()] == n && n.Cgroup != "/" {
			structure = append(structure, Watch{filepath.Dir(n.Mount.Path(n.Cgroup)), unix.IN_DELETE | unix.IN_MOVED_FROM})
		}
		for _, w := range n.Writes {
			settings = append(settings, Watch{n.File(w.File), unix.IN_MODIFY})
		}
	}
	for _, at := range m.caps.Places() {
		if mount := m.Mounts().ByID(at.Hierarchy); mount != nil {
			addParents(mount, at.Cgroup)
			for _, limit := range cgroupfs.LoadCaps(mount.Path(at.Cgroup)).Limits {
				structure = append(structure, Watch{filepath.Join(mount.Path(at.Cgroup), limit.File), unix.IN_MODIFY})
			}
		}
	}
	return append(structure, settings...)
}

// HasUnwatched reports whether FilesToWatch has changed since it was last called.
func (m *Manager) HasUnwatched() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.Templates.Unwatched || m.caps.Unwatched
}

// ReapAll removes the template groups that are empty and have not been asked for lately.
func (m *Manager) ReapAll() {
	m.mu.Lock()
	idle := m.Templates.IdleInstances(m.Templates.Grace)
	m.mu.Unlock()
	for _, at := range idle {
		m.mu.Lock()
		m.Templates.Reap(m.layout, m.Mounts(), at, m.Templates.Grace)
		m.mu.Unlock()
	}
}

// ReleaseUnclaimedCaps releases the caps of an earlier daemon that this one has not asked for.
func (m *Manager) ReleaseUnclaimedCaps() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.caps.ReleaseUnclaimed(func() *Transaction { return m.begin(m.layout) })
}

// ReleaseCaps releases those of the stopped daemon with this state directory.
func ReleaseCaps(stateDir string) error {
	m := NewManager(Options{StateDir: stateDir})
	m.caps.Adopt(m.Mounts())
	if err := m.ReleaseUnclaimedCaps(); err != nil {
		return err
	}
	// The next daemon then looks for none.
	if err := os.Remove(filepath.Join(stateDir, cappedMarker)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
