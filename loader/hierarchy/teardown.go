package hierarchy

import (
	"fmt"
	"path"
	"slices"

	"corral/loader/cgroupfs"
	"corral/rules/source"
)

// tearDown removes what the transaction's configuration has built; see Manager.Stop.
func tearDown(tx *transaction) {
	// What start would object to does not matter here.
	tx.layout.fill(tx.mounts, nil, &source.Diagnostics{})
	for _, mount := range tx.mounts {
		dismantle(tx, mount)
	}
	for _, scope := range tx.layout.config.Scopes {
		releaseScopes(tx, scope)
	}
	for _, entry := range slices.Backward(tx.layout.config.Mounts) {
		unmountEntry(tx, entry)
	}
}

func dismantle(tx *transaction, m *cgroupfs.Mount) {
	l := tx.layout
	all := m.Subtree(l.root)
	// declared holds the groups that the configuration answers for, and all beneath them.
	declared := map[string]bool{}
	for _, cgroup := range all {
		n, r := l.groups[m.At(cgroup)], cgroupfs.LoadRecord(m.Path(cgroup))
		ours := r.Root == l.root && (r.Source != "" && r.Source == l.source || r.Pattern != "" && l.hasTemplateFor(m, r.Pattern))
		declared[cgroup] = cgroup != l.root && (n != nil && !n.implicit || ours || declared[path.Dir(cgroup)])
	}

	gone := map[string]bool{}
	for _, cgroup := range slices.Backward(all) {
		if cgroup == l.root || cgroupfs.IsInternal(cgroup) {
			continue
		}
		n, r := l.groups[m.At(cgroup)], cgroupfs.LoadRecord(m.Path(cgroup))
		named := n != nil && !n.implicit
		// A parent that was made on the way to a template group goes once it is bare.
		bare := r.Created && r.Root == l.root && r.Pattern != "" && l.leadsToTemplate(m, r.Pattern)
		if doomed := named || bare || declared[cgroup] && r.Created; !doomed {
			if declared[cgroup] && r.Pattern != "" {
				resetGroup(tx, m, cgroup)
			}
			continue
		}
		kept := slices.DeleteFunc(m.Children(cgroup), func(child string) bool { return gone[child] || cgroupfs.IsInternal(child) })
		at := l.position()
		if n != nil {
			at = n.at
		}
		switch {
		case !r.Created && cgroupfs.IsUnit(cgroup):
			resetGroup(tx, m, cgroup)
		case len(kept) > 0 && (named || r.Pattern != "" && !bare):
			tx.diagnostics.Warnf(at, "%s stays, since it holds %s, which the configuration does not declare", m.Path(cgroup), path.Base(kept[0]))
			evacuate(tx, m, cgroup, at)
		case len(kept) == 0:
			gone[cgroup] = removeGroup(tx, m, cgroup, at)
		}
	}
	if n := l.groups[m.At(l.root)]; n != nil && !n.implicit {
		resetGroup(tx, m, l.root)
	}
	if len(gone) > 0 || m.Exists(holdGroup) {
		tidyRoot(tx, m, gone)
	}
}

// rootClass returns the root, or its leaf if v2 requires one.
func rootClass(tx *transaction, m *cgroupfs.Mount) string {
	root := tx.layout.root
	if m.ControlsChildren(root) && tx.makeCgroup(m, cgroupfs.RestLeafOf(root)) == nil {
		return cgroupfs.RestLeafOf(root)
	}
	return root
}

func evacuate(tx *transaction, m *cgroupfs.Mount, cgroup string, at source.Position) bool {
	if len(m.Words(cgroup, m.TaskFile())) == 0 {
		return true
	}
	to := rootClass(tx, m)
	err := tx.do(fmt.Sprintf("move the processes of %s to %s", m.Path(cgroup), m.Path(to)), func() error { return m.MoveAll(cgroup, to) }, nil)
	if err != nil {
		tx.diagnostics.Errorf(at, "%v", err)
	}
	return err == nil
}

func removeGroup(tx *transaction, m *cgroupfs.Mount, cgroup string, at source.Position) bool {
	for _, leaf := range slices.DeleteFunc(m.Children(cgroup), func(child string) bool { return !cgroupfs.IsInternal(child) }) {
		removeGroup(tx, m, leaf, at)
	}
	if !evacuate(tx, m, cgroup, at) {
		return false
	}
	err := tx.do("remove "+m.Path(cgroup), func() error { return m.Remove(cgroup, m.EntryOf(tx.layout.root)) }, nil)
	if err != nil {
		tx.diagnostics.Errorf(at, "%v", err)
	}
	return err == nil
}

// resetGroup is for a group that was there before Corral, such as a systemd slice.
func resetGroup(tx *transaction, m *cgroupfs.Mount, cgroup string) {
	converge(tx, []*node{{blueprint: &blueprint{at: tx.layout.position()}, mount: m, cgroup: cgroup, retired: true}})
}

// tidyRoot undoes what was done to the root for the sake of groups that are now gone.
func tidyRoot(tx *transaction, m *cgroupfs.Mount, gone map[string]bool) {
	root := tx.layout.root
	kept := slices.DeleteFunc(m.Children(root), func(child string) bool { return gone[child] || cgroupfs.IsInternal(child) })
	if root == "/" {
		if m.Exists(holdGroup) && !slices.ContainsFunc(kept, func(child string) bool { return !cgroupfs.IsUnit(child) && path.Ext(child) != ".mount" }) {
			_ = tx.do("remove "+m.Path(holdGroup), func() error { return m.RemoveIfEmpty(holdGroup) }, nil)
		}
		return
	}
	if len(kept) > 0 || tx.dry {
		return
	}
	for _, controller := range m.Words(root, cgroupfs.SubtreeControlFile) {
		_ = m.Write(root, cgroupfs.SubtreeControlFile, "-"+controller)
	}
	if leaf := cgroupfs.RestLeafOf(root); m.Exists(leaf) {
		_ = tx.do("remove "+m.Path(leaf), func() error { return m.Remove(leaf, root) }, nil)
	}
	for cgroup := root; cgroupfs.LoadRecord(m.Path(cgroup)).Created; cgroup = path.Dir(cgroup) {
		if tx.do("remove "+m.Path(cgroup), func() error { return m.RemoveIfEmpty(cgroup) }, nil) != nil {
			return
		}
	}
}
