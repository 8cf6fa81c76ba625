package hierarchy

import (
	"time"

	"corral/loader/cgroupfs"
	"corral/rules/source"
)

// survey finds what earlier runs left that the configuration does not declare: template groups,
// and groups that were dropped from it.
func (g *templateGroups) survey(tx *transaction, previous *layout) (instanceTable, []*node) {
	instances := newInstanceTable()
	if tx.additive {
		return instances, nil
	}
	var nodes []*node
	for _, mount := range tx.mounts {
		for _, cgroup := range mount.Subtree(tx.layout.root) {
			at := mount.At(cgroup)
			found := cgroupfs.LoadRecord(mount.Path(cgroup))
			declared := tx.layout.groups[at]
			switch {
			case declared != nil && (!declared.implicit || found.Pattern == ""), found.Root != tx.layout.root:
			case found.Pattern != "":
				group := &instance{Request: found.Request, created: found.Created, lastUsed: time.Now()}
				if known := g.instances.byPlace[at]; known != nil {
					group.lastUsed = known.lastUsed
				}
				instances.add(at, group)
				if declared != nil {
					declared.blueprint, declared.request = tx.layout.instanceNode(mount, cgroup, found.Request).blueprint, found.Request
				} else {
					nodes = append(nodes, tx.layout.instanceNode(mount, cgroup, found.Request))
				}
			case found.Source != "" && (found.Source == tx.layout.source || found.Source == previous.source):
				at := source.Position{File: found.Source}
				nodes = append(nodes, &node{mount: mount, cgroup: cgroup, blueprint: &blueprint{at: at}, retired: true})
			}
		}
	}
	return instances, nodes
}

// managedNodes lists the declared groups and those made for rules, parents first.
func (g *templateGroups) managedNodes(l *layout, mounts cgroupfs.Mounts) []*node {
	var nodes []*node
	for at, n := range l.groups {
		if !n.implicit || g.instances.byPlace[at] == nil {
			nodes = append(nodes, n)
		}
	}
	for at, group := range g.instances.byPlace {
		declared, mount := l.groups[at], mounts.ByID(at.Hierarchy)
		if mount != nil && (declared == nil || declared.implicit) {
			nodes = append(nodes, l.instanceNode(mount, at.Cgroup, group.Request))
		}
	}
	sortNodes(nodes)
	return nodes
}

// managedNode returns nil for a cgroup that is neither declared nor made for a rule.
func (g *templateGroups) managedNode(l *layout, mounts cgroupfs.Mounts, at cgroupfs.Place) *node {
	n, group, mount := l.groups[at], g.instances.byPlace[at], mounts.ByID(at.Hierarchy)
	if group != nil && mount != nil && (n == nil || n.implicit) {
		return l.instanceNode(mount, at.Cgroup, group.Request)
	}
	return n
}
