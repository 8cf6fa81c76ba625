package hierarchy

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Stop moves the processes of the configuration's groups to the root, removes those groups and
// unmounts its mount points. It kills no process of anyone's, and goes on after an error.
func (m *Manager) Stop(config *cgconfig.Config) source.Diagnostics {
	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(newLayout(config, m.options.Root))
	// What start would object to does not matter here.
	tx.layout.fill(tx.mounts, nil, &source.Diagnostics{})
	for _, mount := range tx.mounts {
		tx.dismantle(mount)
	}
	for _, scope := range config.Scopes {
		tx.releaseScope(scope)
	}
	for _, entry := range slices.Backward(config.Mounts) {
		tx.unmountEntry(entry)
	}
	m.changes = tx.steps
	return tx.diagnostics()
}

func (tx *transaction) dismantle(m *Mount) {
	l := tx.layout
	all := m.Subtree(l.root)
	// declared holds the groups that the configuration answers for, and all beneath them.
	declared := map[string]bool{}
	for _, cgroup := range all {
		n, r := l.groups[place{m.ID, cgroup}], m.loadRecord(cgroup)
		ours := r.Root == l.root && (r.Source != "" && r.Source == l.source || r.Pattern != "" && l.hasTemplateFor(m, r.Pattern))
		declared[cgroup] = cgroup != l.root && (n != nil && !n.implicit || ours || declared[path.Dir(cgroup)])
	}

	gone := map[string]bool{}
	for _, cgroup := range slices.Backward(all) {
		if cgroup == l.root || IsInternal(cgroup) {
			continue
		}
		n, r := l.groups[place{m.ID, cgroup}], m.loadRecord(cgroup)
		named := n != nil && !n.implicit
		// A parent that was made on the way to a template group goes once it is bare.
		bare := r.Created && r.Root == l.root && r.Pattern != "" && l.leadsToTemplate(m, r.Pattern)
		if doomed := named || bare || declared[cgroup] && r.Created; !doomed {
			if declared[cgroup] && r.Pattern != "" {
				tx.resetGroup(m, cgroup)
			}
			continue
		}
		kept := slices.DeleteFunc(m.Children(cgroup), func(child string) bool { return gone[child] || IsInternal(child) })
		at := l.position()
		if n != nil {
			at = n.at
		}
		switch {
		case !r.Created && isUnit(cgroup):
			tx.resetGroup(m, cgroup)
		case len(kept) > 0 && (named || r.Pattern != "" && !bare):
			tx.ds.Warnf(at, "%s stays, since it holds %s, which the configuration does not declare", m.Path(cgroup), path.Base(kept[0]))
			tx.evacuate(m, cgroup, at)
		case len(kept) == 0:
			gone[cgroup] = tx.removeGroup(m, cgroup, at)
		}
	}
	if n := l.groups[place{m.ID, l.root}]; n != nil && !n.implicit {
		tx.resetGroup(m, l.root)
	}
	if len(gone) > 0 || m.Exists(holdGroup) {
		tx.tidyRoot(m, gone)
	}
}

func (l *layout) hasTemplateFor(m *Mount, pattern string) bool {
	return l.templates[place{m.ID, pattern}] != nil
}

func (l *layout) leadsToTemplate(m *Mount, pattern string) bool {
	for at := range l.templates {
		if at.hierarchy == m.ID && strings.HasPrefix(at.cgroup, pattern+"/") {
			return true
		}
	}
	return false
}

func isUnit(cgroup string) bool {
	return slices.Contains([]string{".slice", ".scope", ".service"}, path.Ext(cgroup))
}

// rootClass returns the root, or its leaf if v2 requires one.
func (tx *transaction) rootClass(m *Mount) string {
	root := tx.layout.root
	if m.controlsChildren(root) && tx.makeCgroup(m, restLeafOf(root)) == nil {
		return restLeafOf(root)
	}
	return root
}

func (tx *transaction) evacuate(m *Mount, cgroup string, at source.Position) bool {
	if len(m.words(cgroup, m.taskFile())) == 0 {
		return true
	}
	to := tx.rootClass(m)
	err := tx.do(fmt.Sprintf("move the processes of %s to %s", m.Path(cgroup), m.Path(to)), func() error { return m.moveAll(cgroup, to) }, nil)
	if err != nil {
		tx.ds.Errorf(at, "%v", err)
	}
	return err == nil
}

func (tx *transaction) removeGroup(m *Mount, cgroup string, at source.Position) bool {
	for _, leaf := range slices.DeleteFunc(m.Children(cgroup), func(child string) bool { return !IsInternal(child) }) {
		tx.removeGroup(m, leaf, at)
	}
	if !tx.evacuate(m, cgroup, at) {
		return false
	}
	err := tx.do("remove "+m.Path(cgroup), func() error { return m.Remove(cgroup, m.entryOf(tx.layout.root)) }, nil)
	if err != nil {
		tx.ds.Errorf(at, "%v", err)
	}
	return err == nil
}

// resetGroup is for a group that was there before Corral, such as a systemd slice.
func (tx *transaction) resetGroup(m *Mount, cgroup string) {
	tx.converge([]*node{{blueprint: &blueprint{at: tx.layout.position()}, mount: m, cgroup: cgroup, retired: true}})
}

// tidyRoot undoes what was done to the root for the sake of groups that are now gone.
func (tx *transaction) tidyRoot(m *Mount, gone map[string]bool) {
	root := tx.layout.root
	kept := slices.DeleteFunc(m.Children(root), func(child string) bool { return gone[child] || IsInternal(child) })
	if root == "/" {
		if m.Exists(holdGroup) && !slices.ContainsFunc(kept, func(child string) bool { return !isUnit(child) && path.Ext(child) != ".mount" }) {
			_ = tx.do("remove "+m.Path(holdGroup), func() error { return m.removeIfEmpty(holdGroup) }, nil)
		}
		return
	}
	if len(kept) > 0 || tx.dry {
		return
	}
	for _, controller := range m.words(root, subtreeControlFile) {
		_ = m.Write(root, subtreeControlFile, "-"+controller)
	}
	if leaf := restLeafOf(root); m.Exists(leaf) {
		_ = tx.do("remove "+m.Path(leaf), func() error { return m.Remove(leaf, root) }, nil)
	}
	for cgroup := root; m.loadRecord(cgroup).Created; cgroup = path.Dir(cgroup) {
		if tx.do("remove "+m.Path(cgroup), func() error { return m.removeIfEmpty(cgroup) }, nil) != nil {
			return
		}
	}
}
