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

// limitTable knows the limited cgroups of one daemon. It is not safe for concurrent use.
type limitTable struct {
	// unwatched is set when limits have changed.
	unwatched bool

	stateDir string
	// limited maps each limited cgroup to whether this daemon has asked for its limits yet.
	limited map[cgroupfs.Place]bool
	adopted bool
}

// places lists the limited cgroups.
func (t *limitTable) places() []cgroupfs.Place { return slices.Collect(maps.Keys(t.limited)) }

// set replaces the limits on a cgroup; see Manager.SetLimits.
func (t *limitTable) set(tx *transaction, cgroup string, ceilings Limits) error {
	cgroup = path.Join("/", cgroup)
	capped := map[cgroupfs.Place]bool{}
	for _, mount := range tx.mounts {
		limits, err := ceilings.filesOn(mount, tx.mounts)
		at := mount.At(cgroup)
		if _, was := t.limited[at]; err == nil && (was || len(limits) > 0) && !tx.dry {
			capped[at] = len(limits) > 0
			err = t.replace(tx, &node{mount: mount, cgroup: cgroup}, limits)
		}
		if err != nil {
			tx.rollBack()
			return err
		}
	}
	for at, isCapped := range capped {
		if t.limited[at] = true; !isCapped {
			delete(t.limited, at)
		}
		t.unwatched = true
	}
	return nil
}

func (t *limitTable) replace(tx *transaction, n *node, limits []cgroupfs.Limit) error {
	if !n.mount.Exists(n.cgroup) {
		if len(limits) > 0 {
			return fmt.Errorf("%s: %w", n.mount.Path(n.cgroup), os.ErrNotExist)
		}
		return disableUnused(tx, n.mount, n.cgroup)
	}
	n.limits = cgroupfs.LoadLimits(n.mount.Path(n.cgroup))
	n.limits.Owner = t.stateDir
	if t.stateDir != "" && len(t.limited) == 0 && len(limits) > 0 {
		// A full disk is no reason to go without the limit.
		_ = os.WriteFile(filepath.Join(t.stateDir, limitsMarker), nil, 0o600)
	}
	for i := range n.limits.Limits {
		n.limits.Limits[i].Ceiling = 0
	}
	for _, limit := range limits {
		if old := n.limits.Find(limit.Knob); old != nil {
			old.Ceiling, old.InTenths = limit.Ceiling, limit.InTenths
		} else {
			n.limits.Limits = append(n.limits.Limits, limit)
		}
	}
	releases := len(n.limits.Limits) > len(limits) || len(limits) == 0
	if err := writeLimits(tx, n); err != nil || !releases {
		return err
	}
	return disableUnused(tx, n.mount, n.cgroup)
}

// writeLimits writes n.limits, and drops the limits whose ceiling is 0.
func writeLimits(tx *transaction, n *node) error {
	var pending []*cgroupfs.Limit
	for i := range n.limits.Limits {
		limit := &n.limits.Limits[i]
		if limit.Ceiling > 0 {
			if err := enableForLimit(tx, n, limit.Controller()); err != nil {
				return err
			}
		}
		current, err := n.current(limit.Knob)
		if err != nil && limit.Ceiling > 0 {
			return err
		}
		// A value that someone else has written is the new base. Finding the limited value with
		// no record of it means a crash just after the write.
		if current != limit.Seen && (limit.Base == "" || !settingHolds(limit.Knob, n.underLimit(limit), current)) {
			limit.Base = current
		}
		if limit.Seen = current; err == nil && !settingHolds(limit.Knob, n.underLimit(limit), current) {
			pending = append(pending, limit)
		}
	}
	// The record goes first, so that a crash cannot lose the base.
	if err := tx.saveLimits(n.mount, n.cgroup, n.limits); err != nil {
		return err
	}
	for len(pending) > 0 {
		var refusal error
		before := len(pending)
		pending = slices.DeleteFunc(pending, func(limit *cgroupfs.Limit) bool {
			err := writeSetting(tx, n, limit.Knob, limit.Seen, n.underLimit(limit))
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
	n.limits.Limits = slices.DeleteFunc(n.limits.Limits, func(l cgroupfs.Limit) bool { return l.Ceiling == 0 })
	return tx.saveLimits(n.mount, n.cgroup, n.limits)
}

func enableForLimit(tx *transaction, n *node, controller string) error {
	for _, parent := range cgroupfs.AncestorsOf(n.cgroup) {
		if n.mount.Version == 1 || tx.isEnabled(n.mount, parent, controller) {
			continue
		}
		if r := cgroupfs.LoadLimits(n.mount.Path(parent)); !slices.Contains(r.Enabled, controller) {
			r.Owner, r.Enabled = n.limits.Owner, append(r.Enabled, controller)
			if err := tx.saveLimits(n.mount, parent, r); err != nil {
				return err
			}
		}
		if err := tx.enableIn(n.mount, parent, controller); err != nil {
			return err
		}
	}
	return nil
}

// disableUnused takes back the controllers that were enabled above a cgroup for limits.
func disableUnused(tx *transaction, m *cgroupfs.Mount, cgroup string) error {
	for _, parent := range slices.Backward(cgroupfs.AncestorsOf(cgroup)) {
		r := cgroupfs.LoadLimits(m.Path(parent))
		r.Enabled = slices.DeleteFunc(r.Enabled, func(controller string) bool {
			needed := slices.ContainsFunc(m.Children(parent), func(child string) bool { return needs(m, child, controller) })
			return !needed && m.Write(parent, cgroupfs.SubtreeControlFile, "-"+controller) == nil
		})
		if err := tx.saveLimits(m, parent, r); err != nil {
			return err
		}
	}
	return nil
}

// needs reports whether a v2 cgroup would lose anything with the controller.
func needs(m *cgroupfs.Mount, cgroup, controller string) bool {
	if cgroupfs.LoadRecord(m.Path(cgroup)).Version != 0 ||
		slices.ContainsFunc(cgroupfs.LoadLimits(m.Path(cgroup)).Limits, func(l cgroupfs.Limit) bool { return l.Controller() == controller }) {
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

// repair writes the limits of a cgroup again, if they have drifted.
func (t *limitTable) repair(tx *transaction, at cgroupfs.Place) {
	mount := tx.mounts.ByID(at.Hierarchy)
	if _, still := t.limited[at]; !still || mount == nil {
		return
	}
	n := &node{mount: mount, cgroup: at.Cgroup, limits: cgroupfs.LoadLimits(mount.Path(at.Cgroup))}
	if len(n.limits.Limits) == 0 {
		// The cgroup is gone, or has been made anew.
		delete(t.limited, at)
		_ = disableUnused(tx, mount, at.Cgroup)
	} else if err := writeLimits(tx, n); err != nil {
		tx.diagnostics.Errorf(source.Position{File: mount.Path(at.Cgroup)}, "%v", err)
	}
}

// adopt finds the limits of an earlier daemon.
func (t *limitTable) adopt(mounts cgroupfs.Mounts) {
	if t.adopted || t.stateDir == "" {
		return
	}
	t.adopted = true
	if _, err := os.Stat(filepath.Join(t.stateDir, limitsMarker)); err != nil {
		return
	}
	for _, mount := range mounts {
		for _, cgroup := range mount.Subtree("/") {
			r := cgroupfs.LoadLimits(mount.Path(cgroup))
			if at := mount.At(cgroup); r.Owner == t.stateDir && !t.limited[at] {
				t.limited[at] = false
			}
		}
	}
}

// releaseUnclaimed releases the adopted limits that have not been asked for, each in a transaction of its own.
func (t *limitTable) releaseUnclaimed(begin func() *transaction) error {
	var unclaimed []cgroupfs.Place
	for at, claimed := range t.limited {
		if !claimed {
			unclaimed = append(unclaimed, at)
		}
	}
	slices.SortFunc(unclaimed, cgroupfs.ChildrenFirst)
	var errs []error
	for _, at := range unclaimed {
		delete(t.limited, at)
		tx := begin()
		if mount := tx.mounts.ByID(at.Hierarchy); mount != nil {
			// As the parent of a limited cgroup, it may have controllers to give back.
			errs = append(errs, disableUnused(tx, mount, cgroupfs.RestLeafOf(at.Cgroup)), t.replace(tx, &node{mount: mount, cgroup: at.Cgroup}, nil))
		}
	}
	return errors.Join(errs...)
}
