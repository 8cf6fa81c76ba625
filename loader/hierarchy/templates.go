package hierarchy

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// Prepare makes a rule's destination ready; see Manager.Prepare.
func (g *templateGroups) Prepare(tx *Transaction, mount *cgroupfs.Mount, controllers []string, pattern, expanded string, uid uint32) (cgroup string, created bool, err error) {
	patterns, names := levelsOf(pattern), levelsOf(expanded)
	if len(patterns) != len(names) || slices.ContainsFunc(names, func(name string) bool { return name == "" || name == "." || name == ".." }) {
		return "", false, fmt.Errorf("%q is not an expansion of %q", expanded, pattern)
	}
	if tx.Dry {
		return path.Join(tx.Layout.Root, expanded), false, nil
	}
	from := cgroupfs.Request{UID: uid, Controllers: controllersOfRule(mount, controllers)}
	nodes := g.nodesAlong(tx, mount, patterns, names, from)
	tx.Repairing = true
	cgroup = nodes[len(nodes)-1].Cgroup
	Converge(tx, slices.DeleteFunc(slices.Clone(nodes), func(n *Node) bool { return n.Blueprint == nil }))
	created = tx.Made[mount.At(cgroup)]
	if !tx.Failed() {
		cgroup = openEntry(tx, mount, cgroup, path.Join(tx.Layout.Root, pattern), from.Controllers)
	}
	if tx.Failed() {
		// A limit that was repaired on the way is better kept; only half-made groups must go.
		for _, n := range slices.Backward(nodes) {
			if tx.Made[n.Place()] {
				_ = mount.RemoveIfEmpty(n.Cgroup)
			}
		}
		return "", false, tx.Err()
	}
	for _, n := range nodes {
		if n.Blueprint != nil && n.Request.Pattern != "" {
			g.instances.add(n.Place(), &instance{Request: n.Request, created: n.Record.Created})
			g.Unwatched = g.Unwatched || len(n.Writes) > 0
		}
		if group := g.instances.byPlace[n.Place()]; group != nil {
			group.lastUsed = time.Now()
		}
	}
	return cgroup, created, nil
}

func levelsOf(name string) []string {
	if name == "" {
		return nil
	}
	return strings.Split(name, "/")
}

func controllersOfRule(mount *cgroupfs.Mount, names []string) []string {
	if slices.Contains(names, "*") {
		names = []string{"cpu", "io", "memory", "pids"}
	}
	var controllers []string
	for _, name := range names {
		if mount.Version == 2 && mount.Has(cgconfig.UnifiedName(name)) {
			controllers = WithController(controllers, name)
		}
	}
	return controllers
}

// nodesAlong describes each level from the top to the destination. A level that needs no work
// has no blueprint.
func (g *templateGroups) nodesAlong(tx *Transaction, mount *cgroupfs.Mount, patterns, names []string, from cgroupfs.Request) []*Node {
	var nodes []*Node
	cgroup := tx.Layout.Root
	for _, level := range append(cgroupfs.AncestorsOf(cgroup), cgroup) {
		nodes = append(nodes, g.nodeAt(tx, mount, level, cgroupfs.Request{}))
	}
	for i, name := range names {
		from.Pattern = strings.Join(patterns[:i+1], "/")
		next := path.Join(cgroup, name)
		if cgconfig.Placeholders(patterns[i]) != "" && !mount.Exists(next) {
			next = path.Join(cgroup, g.admit(tx, mount, name, from))
		}
		cgroup = next
		nodes = append(nodes, g.nodeAt(tx, mount, cgroup, from))
	}
	return nodes
}

func (g *templateGroups) nodeAt(tx *Transaction, mount *cgroupfs.Mount, cgroup string, from cgroupfs.Request) *Node {
	at, exists := mount.At(cgroup), mount.Exists(cgroup)
	declared, known := tx.Layout.Groups[at], g.instances.byPlace[at]
	template := tx.Layout.Templates[mount.At(from.Pattern)]
	switch {
	case declared != nil && (!declared.Implicit || template == nil):
		if !exists {
			return declared
		}
	case !exists:
		return tx.Layout.InstanceNode(mount, cgroup, from)
	case known != nil:
		// Someone may have removed the group and made a bare one in its place.
		if cgroupfs.LoadRecord(mount.Path(cgroup)).Pattern == "" {
			return tx.Layout.InstanceNode(mount, cgroup, from)
		}
	case template != nil && !IsPerProcess(from.Pattern):
		// Take over a group that libcgroup made. A program's name must not choose which.
		return tx.Layout.InstanceNode(mount, cgroup, from)
	}
	return &Node{Mount: mount, Cgroup: cgroup}
}

// openEntry returns the cgroup in which a destination takes processes.
func openEntry(tx *Transaction, m *cgroupfs.Mount, cgroup, pattern string, controllers []string) string {
	if m.Version == 1 {
		return cgroup
	}
	tx.EnableIfPossible(m, cgroup, controllers)
	if kind, _ := m.Read(cgroup, "cgroup.type"); kind == "domain invalid" {
		// A process has entered a parent, which v2 allows while the children are empty.
		for _, parent := range cgroupfs.AncestorsOf(cgroup) {
			if m.ControlsChildren(parent) {
				_ = tx.MakeRoom(m, parent)
			}
		}
	}
	planned := cgroup != "/" && (tx.Layout.Controlling[cgroup] || tx.Layout.Controlling[pattern]) && !m.HasThreadedChild(cgroup)
	if planned || m.ControlsChildren(cgroup) {
		if err := tx.MakeCgroup(m, cgroupfs.RestLeafOf(cgroup)); err != nil {
			tx.Diagnostics.Errorf(tx.Layout.Position(), "%v", err)
		}
	}
	return m.EntryOf(cgroup)
}
