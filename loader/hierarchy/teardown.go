package hierarchy

import (
	"fmt"
	"path"
	"slices"

	"corral/loader/cgroupfs"
	"corral/rules/source"
)

// tearDown removes what the transaction's configuration has built; see Manager.Stop.
func tearDown(tx *Transaction) {
	// What start would object to does not matter here.
	tx.Layout.Fill(tx.Mounts, nil, &source.Diagnostics{})
	for _, mount := range tx.Mounts {
		dismantle(tx, mount)
	}
	for _, scope := range tx.Layout.Config.Scopes {
		releaseScopes(tx, scope)
	}
	for _, entry := range slices.Backward(tx.Layout.Config.Mounts) {
		UnmountEntry(tx, entry)
	}
}

func dismantle(tx *Transaction, m *cgroupfs.Mount) {
	l := tx.Layout
	all := m.Subtree(l.Root)
	// declared holds the groups that the configuration answers for, and all beneath them.
	declared := map[string]bool{}
	for _, cgroup := range all {
		n, r := l.Groups[m.At(cgroup)], cgroupfs.LoadRecord(m.Path(cgroup))
		ours := r.Root == l.Root && (r.Source != "" && r.Source == l.Source || r.Pattern != "" && l.HasTemplateFor(m, r.Pattern))
		declared[cgroup] = cgroup != l.Root && (n != nil && !n.Implicit || ours || declared[path.Dir(cgroup)])
	}

	gone := map[string]bool{}
	for _, cgroup := range slices.Backward(all) {
		if cgroup == l.Root || cgroupfs.IsInternal(cgroup) {
			continue
		}
		n, r := l.Groups[m.At(cgroup)], cgroupfs.LoadRecord(m.Path(cgroup))
		named := n != nil && !n.Implicit
		// A parent that was made on the way to a template group goes once it is bare.
		bare := r.Created && r.Root == l.Root && r.Pattern != "" && l.LeadsToTemplate(m, r.Pattern)
		if doomed := named || bare || declared[cgroup] && r.Created; !doomed {
			if declared[cgroup] && r.Pattern != "" {
				resetGroup(tx, m, cgroup)
			}
			continue
		}
		kept := slices.DeleteFunc(m.Children(cgroup), func(child string) bool { return gone[child] || cgroupfs.IsInternal(child) })
		at := l.Position()
		if n != nil {
			at = n.At
		}
		switch {
		case !r.Created && cgroupfs.IsUnit(cgroup):
			resetGroup(tx, m, cgroup)
		case len(kept) > 0 && (named || r.Pattern != "" && !bare):
			tx.Diagnostics.Warnf(at, "%s stays, since it holds %s, which the configuration does not declare", m.Path(cgroup), path.Base(kept[0]))
			evacuate(tx, m, cgroup, at)
		case len(kept) == 0:
			gone[cgroup] = removeGroup(tx, m, cgroup, at)
		}
	}
	if n := l.Groups[m.At(l.Root)]; n != nil && !n.Implicit {
		resetGroup(tx, m, l.Root)
	}
	if len(gone) > 0 || m.Exists(HoldGroup) {
		tidyRoot(tx, m, gone)
	}
}

// rootClass returns the root, or its leaf if v2 requires one.
func rootClass(tx *Transaction, m *cgroupfs.Mount) string {
	root := tx.Layout.Root
	if m.ControlsChildren(root) && tx.MakeCgroup(m, cgroupfs.RestLeafOf(root)) == nil {
		return cgroupfs.RestLeafOf(root)
	}
	return root
}

func evacuate(tx *Transaction, m *cgroupfs.Mount, cgroup string, at source.Position) bool {
	if len(m.Words(cgroup, m.TaskFile())) == 0 {
		return true
	}
	to := rootClass(tx, m)
	err := tx.Do(fmt.Sprintf("move the processes of %s to %s", m.Path(cgroup), m.Path(to)), func() error { return m.MoveAll(cgroup, to) }, nil)
	if err != nil {
		tx.Diagnostics.Errorf(at, "%v", err)
	}
	return err == nil
}

func removeGroup(tx *Transaction, m *cgroupfs.Mount, cgroup string, at source.Position) bool {
	for _, leaf := range slices.DeleteFunc(m.Children(cgroup), func(child string) bool { return !cgroupfs.IsInternal(child) }) {
		removeGroup(tx, m, leaf, at)
	}
	if !evacuate(tx, m, cgroup, at) {
		return false
	}
	err := tx.Do("remove "+m.Path(cgroup), func() error { return m.Remove(cgroup, m.EntryOf(tx.Layout.Root)) }, nil)
	if err != nil {
		tx.Diagnostics.Errorf(at, "%v", err)
	}
	return err == nil
}

// resetGroup is for a group that was there before Corral, such as a systemd slice.
func resetGroup(tx *Transaction, m *cgroupfs.Mount, cgroup string) {
	Converge(tx, []*Node{{Blueprint: &Blueprint{At: tx.Layout.Position()}, Mount: m, Cgroup: cgroup, Retired: true}})
}

// tidyRoot undoes what was done to the root for the sake of groups that are now gone.
func tidyRoot(tx *Transaction, m *cgroupfs.Mount, gone map[string]bool) {
	root := tx.Layout.Root
	kept := slices.DeleteFunc(m.Children(root), func(child string) bool { return gone[child] || cgroupfs.IsInternal(child) })
	if root == "/" {
		if m.Exists(HoldGroup) && !slices.ContainsFunc(kept, func(child string) bool { return !cgroupfs.IsUnit(child) && path.Ext(child) != ".mount" }) {
			_ = tx.Do("remove "+m.Path(HoldGroup), func() error { return m.RemoveIfEmpty(HoldGroup) }, nil)
		}
		return
	}
	if len(kept) > 0 || tx.Dry {
		return
	}
	for _, controller := range m.Words(root, cgroupfs.SubtreeControlFile) {
		_ = m.Write(root, cgroupfs.SubtreeControlFile, "-"+controller)
	}
	if leaf := cgroupfs.RestLeafOf(root); m.Exists(leaf) {
		_ = tx.Do("remove "+m.Path(leaf), func() error { return m.Remove(leaf, root) }, nil)
	}
	for cgroup := root; cgroupfs.LoadRecord(m.Path(cgroup)).Created; cgroup = path.Dir(cgroup) {
		if tx.Do("remove "+m.Path(cgroup), func() error { return m.RemoveIfEmpty(cgroup) }, nil) != nil {
			return
		}
	}
}
