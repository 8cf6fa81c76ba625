package hierarchy

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"

	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Tighten replaces the caps on a cgroup, all or nothing; Caps{} releases it. Each file gets the
// tighter of the cap and what the configuration or anyone else has set. The cgroup is a full
// path, whatever the root, and must exist in the hierarchy of each capped controller.
//
// Caps outlive the daemon. Those that the next one does not renew soon after Run are released.
func (m *Manager) Tighten(cgroup string, caps Caps) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	cgroup = path.Join("/", cgroup)
	tx := m.begin(m.layout)
	capped := map[place]bool{}
	for _, mount := range tx.mounts {
		limits, err := caps.limitsOn(mount, tx.mounts)
		at := place{mount.ID, cgroup}
		if _, was := m.capped[at]; err == nil && (was || len(limits) > 0) && !tx.dry {
			capped[at] = len(limits) > 0
			err = m.setCaps(tx, &node{mount: mount, cgroup: cgroup}, limits)
		}
		if err != nil {
			tx.rollBack()
			return err
		}
	}
	for at, isCapped := range capped {
		if m.capped[at] = true; !isCapped {
			delete(m.capped, at)
		}
		m.unwatched = true
	}
	return nil
}

func (m *Manager) setCaps(tx *transaction, n *node, limits []capLimit) error {
	if !n.mount.Exists(n.cgroup) {
		if len(limits) > 0 {
			return fmt.Errorf("%s: %w", n.mount.Path(n.cgroup), os.ErrNotExist)
		}
		return tx.disableUnused(n.mount, n.cgroup)
	}
	n.caps = n.mount.loadCaps(n.cgroup)
	n.caps.Owner = m.options.StateDir
	if m.options.StateDir != "" && len(m.capped) == 0 && len(limits) > 0 {
		// A full disk is no reason to go without the limit.
		_ = os.WriteFile(filepath.Join(m.options.StateDir, cappedMarker), nil, 0o600)
	}
	for i := range n.caps.Limits {
		n.caps.Limits[i].Ceiling = 0
	}
	for _, limit := range limits {
		if old := n.caps.find(limit.Knob); old != nil {
			old.Ceiling = limit.Ceiling
		} else {
			n.caps.Limits = append(n.caps.Limits, limit)
		}
	}
	releases := len(n.caps.Limits) > len(limits) || len(limits) == 0
	if err := tx.enforceCaps(n); err != nil || !releases {
		return err
	}
	return tx.disableUnused(n.mount, n.cgroup)
}

// enforceCaps writes n.caps, and drops the limits whose ceiling is 0.
func (tx *transaction) enforceCaps(n *node) error {
	var pending []*capLimit
	for i := range n.caps.Limits {
		limit := &n.caps.Limits[i]
		if limit.Ceiling > 0 {
			if err := tx.enableForCap(n, limit.Controller()); err != nil {
				return err
			}
		}
		current, err := n.current(limit.Knob)
		if err != nil && limit.Ceiling > 0 {
			return err
		}
		// A value that someone else has written is the new base. Finding the capped value with
		// no record of it means a crash just after the write.
		if current != limit.Seen && (limit.Base == "" || !holds(limit.Knob, limit.effective(n), current)) {
			limit.Base = current
		}
		if limit.Seen = current; err == nil && !holds(limit.Knob, limit.effective(n), current) {
			pending = append(pending, limit)
		}
	}
	// The record goes first, so that a crash cannot lose the base.
	if err := tx.saveCaps(n.mount, n.cgroup, n.caps); err != nil {
		return err
	}
	for len(pending) > 0 {
		var refusal error
		before := len(pending)
		pending = slices.DeleteFunc(pending, func(limit *capLimit) bool {
			err := tx.write(n, limit.Knob, limit.Seen, limit.effective(n))
			if err == nil {
				limit.Seen, _ = n.current(limit.Knob)
			}
			refusal = errors.Join(refusal, err)
			return err == nil
		})
		if len(pending) == before {
			return refusal
		}
	}
	n.caps.Limits = slices.DeleteFunc(n.caps.Limits, func(l capLimit) bool { return l.Ceiling == 0 })
	return tx.saveCaps(n.mount, n.cgroup, n.caps)
}

func (tx *transaction) enableForCap(n *node, controller string) error {
	for _, parent := range ancestorsOf(n.cgroup) {
		if n.mount.Version == 1 || tx.isEnabled(n.mount, parent, controller) {
			continue
		}
		if r := n.mount.loadCaps(parent); !slices.Contains(r.Enabled, controller) {
			r.Owner, r.Enabled = n.caps.Owner, append(r.Enabled, controller)
			if err := tx.saveCaps(n.mount, parent, r); err != nil {
				return err
			}
		}
		if err := tx.enableIn(n.mount, parent, controller); err != nil {
			return err
		}
	}
	return nil
}

// disableUnused takes back the controllers that were enabled above a cgroup for caps.
func (tx *transaction) disableUnused(m *Mount, cgroup string) error {
	for _, parent := range slices.Backward(ancestorsOf(cgroup)) {
		r := m.loadCaps(parent)
		r.Enabled = slices.DeleteFunc(r.Enabled, func(controller string) bool {
			needed := slices.ContainsFunc(m.Children(parent), func(child string) bool { return m.needs(child, controller) })
			return !needed && m.Write(parent, subtreeControlFile, "-"+controller) == nil
		})
		if err := tx.saveCaps(m, parent, r); err != nil {
			return err
		}
	}
	return nil
}

// needs reports whether a v2 cgroup would lose anything with the controller.
func (m *Mount) needs(cgroup, controller string) bool {
	if m.loadRecord(cgroup).Version != 0 ||
		slices.ContainsFunc(m.loadCaps(cgroup).Limits, func(l capLimit) bool { return l.Controller() == controller }) {
		return true
	}
	return slices.ContainsFunc(m.Files(cgroup), func(file string) bool {
		knob := cgconfig.Knob{File: file}
		initial, known := knob.Default()
		if !known || knob.Controller() != controller || !isExact(file) {
			return false
		}
		content, _ := m.Read(cgroup, file)
		return content != "" && content != "default 100" && knob.Pick(content) != initial
	})
}

func (m *Manager) repairCaps(tx *transaction, at place) {
	mount := tx.mounts.ByID(at.hierarchy)
	if _, still := m.capped[at]; !still || mount == nil {
		return
	}
	n := &node{mount: mount, cgroup: at.cgroup, caps: mount.loadCaps(at.cgroup)}
	if len(n.caps.Limits) == 0 {
		// The cgroup is gone, or has been made anew.
		delete(m.capped, at)
		_ = tx.disableUnused(mount, at.cgroup)
	} else if err := tx.enforceCaps(n); err != nil {
		tx.ds.Errorf(source.Position{File: mount.Path(at.cgroup)}, "%v", err)
	}
}

// adoptCaps finds the caps of an earlier daemon.
func (m *Manager) adoptCaps() {
	if m.adopted || m.options.StateDir == "" || m.options.DryRun {
		return
	}
	m.adopted = true
	if _, err := os.Stat(filepath.Join(m.options.StateDir, cappedMarker)); err != nil {
		return
	}
	for _, mount := range m.Mounts() {
		for _, cgroup := range mount.Subtree("/") {
			r := mount.loadCaps(cgroup)
			if at := (place{mount.ID, cgroup}); r.Owner == m.options.StateDir && !m.capped[at] {
				m.capped[at] = false
			}
		}
	}
}

func (m *Manager) releaseUnclaimedCaps() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var unclaimed []place
	for at, claimed := range m.capped {
		if !claimed {
			unclaimed = append(unclaimed, at)
		}
	}
	slices.SortFunc(unclaimed, childrenFirst)
	var errs []error
	for _, at := range unclaimed {
		delete(m.capped, at)
		if mount := m.Mounts().ByID(at.hierarchy); mount != nil {
			tx := m.begin(m.layout)
			// As the parent of a capped cgroup, it may have controllers to give back.
			errs = append(errs, tx.disableUnused(mount, restLeafOf(at.cgroup)), m.setCaps(tx, &node{mount: mount, cgroup: at.cgroup}, nil))
		}
	}
	return errors.Join(errs...)
}

// ReleaseCaps puts back every setting that the daemon with this state directory has tightened.
// That daemon must not be running.
func ReleaseCaps(stateDir string) error {
	m := NewManager(Options{StateDir: stateDir})
	m.adoptCaps()
	if err := m.releaseUnclaimedCaps(); err != nil {
		return err
	}
	if err := os.Remove(filepath.Join(stateDir, cappedMarker)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
