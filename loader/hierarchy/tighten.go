package hierarchy

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// capTable knows the capped cgroups of one daemon. It is not safe for concurrent use.
type capTable struct {
	// unwatched is set when caps have changed.
	unwatched bool

	stateDir string
	// capped maps each capped cgroup to whether this daemon has asked for its caps yet.
	capped  map[cgroupfs.Place]bool
	adopted bool
}

// places lists the capped cgroups.
func (t *capTable) places() []cgroupfs.Place { return slices.Collect(maps.Keys(t.capped)) }

// tighten replaces the caps on a cgroup; see Manager.Tighten.
func (t *capTable) tighten(tx *transaction, cgroup string, caps Caps) error {
	cgroup = path.Join("/", cgroup)
	capped := map[cgroupfs.Place]bool{}
	for _, mount := range tx.mounts {
		limits, err := caps.limitsOn(mount, tx.mounts)
		at := mount.At(cgroup)
		if _, was := t.capped[at]; err == nil && (was || len(limits) > 0) && !tx.dry {
			capped[at] = len(limits) > 0
			err = t.setCaps(tx, &node{mount: mount, cgroup: cgroup}, limits)
		}
		if err != nil {
			tx.rollBack()
			return err
		}
	}
	for at, isCapped := range capped {
		if t.capped[at] = true; !isCapped {
			delete(t.capped, at)
		}
		t.unwatched = true
	}
	return nil
}

func (t *capTable) setCaps(tx *transaction, n *node, limits []cgroupfs.CappedFile) error {
	if !n.mount.Exists(n.cgroup) {
		if len(limits) > 0 {
			return fmt.Errorf("%s: %w", n.mount.Path(n.cgroup), os.ErrNotExist)
		}
		return disableUnused(tx, n.mount, n.cgroup)
	}
	n.caps = cgroupfs.LoadCaps(n.mount.Path(n.cgroup))
	n.caps.Owner = t.stateDir
	if t.stateDir != "" && len(t.capped) == 0 && len(limits) > 0 {
		// A full disk is no reason to go without the limit.
		_ = os.WriteFile(filepath.Join(t.stateDir, cappedMarker), nil, 0o600)
	}
	for i := range n.caps.Limits {
		n.caps.Limits[i].Ceiling = 0
	}
	for _, limit := range limits {
		if old := n.caps.Find(limit.Knob); old != nil {
			old.Ceiling = limit.Ceiling
		} else {
			n.caps.Limits = append(n.caps.Limits, limit)
		}
	}
	releases := len(n.caps.Limits) > len(limits) || len(limits) == 0
	if err := enforceCaps(tx, n); err != nil || !releases {
		return err
	}
	return disableUnused(tx, n.mount, n.cgroup)
}

// enforceCaps writes n.Caps, and drops the limits whose ceiling is 0.
func enforceCaps(tx *transaction, n *node) error {
	var pending []*cgroupfs.CappedFile
	for i := range n.caps.Limits {
		limit := &n.caps.Limits[i]
		if limit.Ceiling > 0 {
			if err := enableForCap(tx, n, limit.Controller()); err != nil {
				return err
			}
		}
		current, err := n.current(limit.Knob)
		if err != nil && limit.Ceiling > 0 {
			return err
		}
		// A value that someone else has written is the new base. Finding the capped value with
		// no record of it means a crash just after the write.
		if current != limit.Seen && (limit.Base == "" || !settingHolds(limit.Knob, n.underCap(limit), current)) {
			limit.Base = current
		}
		if limit.Seen = current; err == nil && !settingHolds(limit.Knob, n.underCap(limit), current) {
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
		pending = slices.DeleteFunc(pending, func(limit *cgroupfs.CappedFile) bool {
			err := writeSetting(tx, n, limit.Knob, limit.Seen, n.underCap(limit))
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
	n.caps.Limits = slices.DeleteFunc(n.caps.Limits, func(l cgroupfs.CappedFile) bool { return l.Ceiling == 0 })
	return tx.saveCaps(n.mount, n.cgroup, n.caps)
}

func enableForCap(tx *transaction, n *node, controller string) error {
	for _, parent := range cgroupfs.AncestorsOf(n.cgroup) {
		if n.mount.Version == 1 || tx.isEnabled(n.mount, parent, controller) {
			continue
		}
		if r := cgroupfs.LoadCaps(n.mount.Path(parent)); !slices.Contains(r.Enabled, controller) {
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
func disableUnused(tx *transaction, m *cgroupfs.Mount, cgroup string) error {
	for _, parent := range slices.Backward(cgroupfs.AncestorsOf(cgroup)) {
		r := cgroupfs.LoadCaps(m.Path(parent))
		r.Enabled = slices.DeleteFunc(r.Enabled, func(controller string) bool {
			needed := slices.ContainsFunc(m.Children(parent), func(child string) bool { return needs(m, child, controller) })
			return !needed && m.Write(parent, cgroupfs.SubtreeControlFile, "-"+controller) == nil
		})
		if err := tx.saveCaps(m, parent, r); err != nil {
			return err
		}
	}
	return nil
}

// needs reports whether a v2 cgroup would lose anything with the controller.
func needs(m *cgroupfs.Mount, cgroup, controller string) bool {
	if cgroupfs.LoadRecord(m.Path(cgroup)).Version != 0 ||
		slices.ContainsFunc(cgroupfs.LoadCaps(m.Path(cgroup)).Limits, func(l cgroupfs.CappedFile) bool { return l.Controller() == controller }) {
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

// repair writes the caps of a cgroup again, if they have drifted.
func (t *capTable) repair(tx *transaction, at cgroupfs.Place) {
	mount := tx.mounts.ByID(at.Hierarchy)
	if _, still := t.capped[at]; !still || mount == nil {
		return
	}
	n := &node{mount: mount, cgroup: at.Cgroup, caps: cgroupfs.LoadCaps(mount.Path(at.Cgroup))}
	if len(n.caps.Limits) == 0 {
		// The cgroup is gone, or has been made anew.
		delete(t.capped, at)
		_ = disableUnused(tx, mount, at.Cgroup)
	} else if err := enforceCaps(tx, n); err != nil {
		tx.diagnostics.Errorf(source.Position{File: mount.Path(at.Cgroup)}, "%v", err)
	}
}

// adopt finds the caps of an earlier daemon.
func (t *capTable) adopt(mounts cgroupfs.Mounts) {
	if t.adopted || t.stateDir == "" {
		return
	}
	t.adopted = true
	if _, err := os.Stat(filepath.Join(t.stateDir, cappedMarker)); err != nil {
		return
	}
	for _, mount := range mounts {
		for _, cgroup := range mount.Subtree("/") {
			r := cgroupfs.LoadCaps(mount.Path(cgroup))
			if at := mount.At(cgroup); r.Owner == t.stateDir && !t.capped[at] {
				t.capped[at] = false
			}
		}
	}
}

// releaseUnclaimed releases the adopted caps that have not been asked for, each in a transaction of its own.
func (t *capTable) releaseUnclaimed(begin func() *transaction) error {
	var unclaimed []cgroupfs.Place
	for at, claimed := range t.capped {
		if !claimed {
			unclaimed = append(unclaimed, at)
		}
	}
	slices.SortFunc(unclaimed, cgroupfs.ChildrenFirst)
	var errs []error
	for _, at := range unclaimed {
		delete(t.capped, at)
		tx := begin()
		if mount := tx.mounts.ByID(at.Hierarchy); mount != nil {
			// As the parent of a capped cgroup, it may have controllers to give back.
			errs = append(errs, disableUnused(tx, mount, cgroupfs.RestLeafOf(at.Cgroup)), t.setCaps(tx, &node{mount: mount, cgroup: at.Cgroup}, nil))
		}
	}
	return errors.Join(errs...)
}
