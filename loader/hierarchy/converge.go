package hierarchy

import (
	"slices"

	"corral/loader/cgroupfs"
)

// converge brings cgroups in line with their blueprints. Parents must come first.
func converge(tx *transaction, nodes []*node) {
	var present, broken []*node
	for _, n := range nodes {
		if slices.ContainsFunc(broken, func(b *node) bool { return b.mount == n.mount && cgroupfs.IsWithin(n.cgroup, b.cgroup) }) {
			continue
		}
		if err := establish(tx, n); err != nil {
			tx.diagnostics.Errorf(n.at, "%v", err)
			broken = append(broken, n)
			continue
		}
		present = append(present, n)
		// v1 takes a new default for devices only while the group has no child.
		if err := setDevices(tx, n); err != nil {
			tx.diagnostics.Errorf(n.devicesPosition(), "device rules of %s: %v", n.mount.Path(n.cgroup), err)
		}
	}
	writeSettings(tx, present)
	for _, n := range present {
		if n.changed || !tx.repairing {
			if err := setOwners(tx, n); err != nil {
				tx.diagnostics.Errorf(n.at, "%v", err)
			}
		}
		if err := tx.saveLimits(n.mount, n.cgroup, n.limits); err != nil {
			tx.diagnostics.Errorf(n.at, "%v", err)
		}
		// A parent that was there before stays free of Corral's marks.
		if !n.implicit || n.record.Version != 0 {
			tx.saveRecord(n.mount, n.cgroup, n.record)
		}
	}
}

// establish makes the cgroup, with its controllers, and loads its records.
func establish(tx *transaction, n *node) error {
	if !n.retired {
		if err := tx.makeCgroup(n.mount, n.cgroup); err != nil {
			return err
		}
	}
	n.record, n.limits, n.changed = cgroupfs.Record{}, cgroupfs.LoadLimits(n.mount.Path(n.cgroup)), tx.made[n.place()]
	if !tx.additive {
		n.record = cgroupfs.LoadRecord(n.mount.Path(n.cgroup))
	}
	if n.implicit && n.record.Version != 0 && (n.record.Root != tx.layout.root || n.record.Source != tx.layout.source) && n.request.Pattern == "" {
		// Another configuration declares this parent; its settings are not for this one to reset.
		n.record = cgroupfs.Record{}
	}
	n.record.Root, n.record.Request, n.record.Source = tx.layout.root, n.request, ""
	if tx.layout.groups[n.place()] == n && n.request.Pattern == "" || n.retired {
		n.record.Source = tx.layout.source
	}
	if n.changed {
		// At once, so that a crash leaves no group that looks like someone else's.
		n.record.Version, n.record.Created = cgroupfs.RecordVersion, true
		tx.saveRecord(n.mount, n.cgroup, n.record)
	}
	if err := tx.enable(n.mount, cgroupfs.AncestorsOf(n.cgroup), n.controllers); err != nil {
		return err
	}
	tx.enableIfPossible(n.mount, n.cgroup, n.request.Controllers)
	return tx.enable(n.mount, append(cgroupfs.AncestorsOf(n.cgroup), n.cgroup), n.delegates)
}
