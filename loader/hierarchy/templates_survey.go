package hierarchy

import (
	"time"

	"corral/loader/cgroupfs"
	"corral/rules/source"
)

// Survey finds what earlier runs left that the configuration does not declare: template groups,
// and groups that were dropped from it.
func (g *templateGroups) Survey(tx *Transaction, previous *Layout) (InstanceTable, []*Node) {
	instances := newInstanceTable()
	if tx.Additive {
		return instances, nil
	}
	var nodes []*Node
	for _, mount := range tx.Mounts {
		for _, cgroup := range mount.Subtree(tx.Layout.Root) {
			at := mount.At(cgroup)
			found := cgroupfs.LoadRecord(mount.Path(cgroup))
			declared := tx.Layout.Groups[at]
			switch {
			case declared != nil && (!declared.Implicit || found.Pattern == ""), found.Root != tx.Layout.Root:
			case found.Pattern != "":
				group := &instance{Request: found.Request, created: found.Created, lastUsed: time.Now()}
				if known := g.instances.byPlace[at]; known != nil {
					group.lastUsed = known.lastUsed
				}
				instances.add(at, group)
				if declared != nil {
					declared.Blueprint, declared.Request = tx.Layout.InstanceNode(mount, cgroup, found.Request).Blueprint, found.Request
				} else {
					nodes = append(nodes, tx.Layout.InstanceNode(mount, cgroup, found.Request))
				}
			case found.Source != "" && (found.Source == tx.Layout.Source || found.Source == previous.Source):
				at := source.Position{File: found.Source}
				nodes = append(nodes, &Node{Mount: mount, Cgroup: cgroup, Blueprint: &Blueprint{At: at}, Retired: true})
			}
		}
	}
	return instances, nodes
}

// ManagedNodes lists the declared groups and those made for rules, parents first.
func (g *templateGroups) ManagedNodes(l *Layout, mounts cgroupfs.Mounts) []*Node {
	var nodes []*Node
	for at, n := range l.Groups {
		if !n.Implicit || g.instances.byPlace[at] == nil {
			nodes = append(nodes, n)
		}
	}
	for at, group := range g.instances.byPlace {
		declared, mount := l.Groups[at], mounts.ByID(at.Hierarchy)
		if mount != nil && (declared == nil || declared.Implicit) {
			nodes = append(nodes, l.InstanceNode(mount, at.Cgroup, group.Request))
		}
	}
	SortNodes(nodes)
	return nodes
}

// ManagedNode returns nil for a cgroup that is neither declared nor made for a rule.
func (g *templateGroups) ManagedNode(l *Layout, mounts cgroupfs.Mounts, at cgroupfs.Place) *Node {
	n, group, mount := l.Groups[at], g.instances.byPlace[at], mounts.ByID(at.Hierarchy)
	if group != nil && mount != nil && (n == nil || n.Implicit) {
		return l.InstanceNode(mount, at.Cgroup, group.Request)
	}
	return n
}
