package hierarchy

import (
	"slices"

	"corral/loader/cgroupfs"
)

// Converge brings cgroups in line with their blueprints. Parents must come first.
func Converge(tx *Transaction, nodes []*Node) {
	var present, broken []*Node
	for _, n := range nodes {
		if slices.ContainsFunc(broken, func(b *Node) bool { return b.Mount == n.Mount && cgroupfs.IsWithin(n.Cgroup, b.Cgroup) }) {
			continue
		}
		if err := establish(tx, n); err != nil {
			tx.Diagnostics.Errorf(n.At, "%v", err)
			broken = append(broken, n)
			continue
		}
		present = append(present, n)
		// v1 takes a new default for devices only while the group has no child.
		if err := setDevices(tx, n); err != nil {
			tx.Diagnostics.Errorf(n.DevicesPosition(), "device rules of %s: %v", n.Mount.Path(n.Cgroup), err)
		}
	}
	writeSettings(tx, present)
	for _, n := range present {
		if n.Changed || !tx.Repairing {
			if err := setOwners(tx, n); err != nil {
				tx.Diagnostics.Errorf(n.At, "%v", err)
			}
		}
		if err := tx.SaveCaps(n.Mount, n.Cgroup, n.Caps); err != nil {
			tx.Diagnostics.Errorf(n.At, "%v", err)
		}
		// A parent that was there before stays free of Corral's marks.
		if !n.Implicit || n.Record.Version != 0 {
			tx.SaveRecord(n.Mount, n.Cgroup, n.Record)
		}
	}
}

// establish makes the cgroup, with its controllers, and loads its records.
func establish(tx *Transaction, n *Node) error {
	if !n.Retired {
		if err := tx.MakeCgroup(n.Mount, n.Cgroup); err != nil {
			return err
		}
	}
	n.Record, n.Caps, n.Changed = cgroupfs.Record{}, cgroupfs.LoadCaps(n.Mount.Path(n.Cgroup)), tx.Made[n.Place()]
	if !tx.Additive {
		n.Record = cgroupfs.LoadRecord(n.Mount.Path(n.Cgroup))
	}
	if n.Implicit && n.Record.Version != 0 && (n.Record.Root != tx.Layout.Root || n.Record.Source != tx.Layout.Source) && n.Request.Pattern == "" {
		// Another configuration declares this parent; its settings are not for this one to reset.
		n.Record = cgroupfs.Record{}
	}
	n.Record.Root, n.Record.Request, n.Record.Source = tx.Layout.Root, n.Request, ""
	if tx.Layout.Groups[n.Place()] == n && n.Request.Pattern == "" || n.Retired {
		n.Record.Source = tx.Layout.Source
	}
	if n.Changed {
		// At once, so that a crash leaves no group that looks like someone else's.
		n.Record.Version, n.Record.Created = cgroupfs.RecordVersion, true
		tx.SaveRecord(n.Mount, n.Cgroup, n.Record)
	}
	if err := tx.Enable(n.Mount, cgroupfs.AncestorsOf(n.Cgroup), n.Controllers); err != nil {
		return err
	}
	tx.EnableIfPossible(n.Mount, n.Cgroup, n.Request.Controllers)
	return tx.Enable(n.Mount, append(cgroupfs.AncestorsOf(n.Cgroup), n.Cgroup), n.Delegates)
}
