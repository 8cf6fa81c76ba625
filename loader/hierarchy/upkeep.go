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

// size counts the cgroups that repair looks at.
func (m *Manager) size() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.layout.groups) + len(m.templates.instances.byPlace) + len(m.limits.limited)
}

// repairBatch is how many cgroups are checked before Prepare gets a turn.
const repairBatch = 32

// repair undoes whatever differs from the configuration and the limits.
func (m *Manager) repair() (changes []string, ds source.Diagnostics) {
	m.mu.Lock()
	l := m.layout
	nodes, capped := m.templates.managedNodes(l, m.Mounts()), m.limits.places()
	m.mu.Unlock()

	locked := func(work func(tx *transaction)) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.layout == l {
			tx := m.begin(l)
			tx.repairing = true
			work(tx)
			changes, ds = append(changes, tx.changes...), append(ds, tx.diagnostics...)
		}
	}
	locked(startScopes)
	for batch := range slices.Chunk(nodes, repairBatch) {
		locked(func(tx *transaction) {
			// A group that was made for a rule is made again only for a process.
			converge(tx, slices.DeleteFunc(batch, func(n *node) bool { return l.groups[n.place()] != n && !n.mount.Exists(n.cgroup) }))
		})
	}
	for _, at := range capped {
		locked(func(tx *transaction) { m.limits.repair(tx, at) })
	}
	return changes, ds
}

// watchedFile is a file and the inotify events that mean drift in it.
type watchedFile struct {
	path   string
	events uint32
}

// filesToWatch never asks for the writes in a whole directory, or every move would look like drift.
func (m *Manager) filesToWatch() []watchedFile {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.templates.unwatched, m.limits.unwatched = false, false
	var structure, settings []watchedFile
	addParents := func(mount *cgroupfs.Mount, cgroup string) {
		for _, parent := range cgroupfs.AncestorsOf(cgroup) {
			if mount.Version == 2 {
				structure = append(structure, watchedFile{filepath.Join(mount.Path(parent), cgroupfs.SubtreeControlFile), unix.IN_MODIFY})
			}
		}
	}
	for _, n := range m.templates.managedNodes(m.layout, m.Mounts()) {
		if len(n.controllers) > 0 {
			addParents(n.mount, n.cgroup)
		}
		if m.layout.groups[n.place()] == n && n.cgroup != "/" {
			structure = append(structure, watchedFile{filepath.Dir(n.mount.Path(n.cgroup)), unix.IN_DELETE | unix.IN_MOVED_FROM})
		}
		for _, w := range n.writes {
			settings = append(settings, watchedFile{n.file(w.File), unix.IN_MODIFY})
		}
	}
	for _, at := range m.limits.places() {
		if mount := m.Mounts().ByID(at.Hierarchy); mount != nil {
			addParents(mount, at.Cgroup)
			for _, limit := range cgroupfs.LoadLimits(mount.Path(at.Cgroup)).Limits {
				structure = append(structure, watchedFile{filepath.Join(mount.Path(at.Cgroup), limit.File), unix.IN_MODIFY})
			}
		}
	}
	return append(structure, settings...)
}

// hasUnwatched reports whether filesToWatch has changed since it was last called.
func (m *Manager) hasUnwatched() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.templates.unwatched || m.limits.unwatched
}

// reapAll removes the template groups that are empty and have not been asked for lately.
func (m *Manager) reapAll() {
	m.mu.Lock()
	idle := m.templates.idleInstances(m.templates.grace)
	m.mu.Unlock()
	for _, at := range idle {
		m.mu.Lock()
		m.templates.reap(m.layout, m.Mounts(), at, m.templates.grace)
		m.mu.Unlock()
	}
}

// releaseUnclaimed releases the limits of an earlier daemon that this one has not asked for.
func (m *Manager) releaseUnclaimed() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.limits.releaseUnclaimed(func() *transaction { return m.begin(m.layout) })
}

// ReleaseLimits releases those of the stopped daemon with this state directory.
func ReleaseLimits(stateDir string) error {
	m := NewManager(Options{StateDir: stateDir})
	m.limits.adopt(m.Mounts())
	if err := m.releaseUnclaimed(); err != nil {
		return err
	}
	// The next daemon then looks for none.
	if err := os.Remove(filepath.Join(stateDir, limitsMarker)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
