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

// prepare makes a rule's destination ready; see Manager.Prepare.
func (g *templateGroups) prepare(tx *transaction, mount *cgroupfs.Mount, controllers []string, pattern, expanded string, uid uint32) (cgroup string, created bool, err error) {
	patterns, names := levelsOf(pattern), levelsOf(expanded)
	if len(patterns) != len(names) || slices.ContainsFunc(names, func(name string) bool { return name == "" || name == "." || name == ".." }) {
		return "", false, fmt.Errorf("%q is not an expansion of %q", expanded, pattern)
	}
	if tx.dry {
		return path.Join(tx.layout.root, expanded), false, nil
	}
	from := cgroupfs.Request{UID: uid, Controllers: controllersOfRule(mount, controllers)}
	nodes := g.nodesAlong(tx, mount, patterns, names, from)
	tx.repairing = true
	cgroup = nodes[len(nodes)-1].cgroup
	converge(tx, slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return n.blueprint == nil }))
	created = tx.made[mount.At(cgroup)]
	if !tx.failed() {
		cgroup = openEntry(tx, mount, cgroup, path.Join(tx.layout.root, pattern), from.Controllers)
	}
	if tx.failed() {
		// A limit that was repaired on the way is better kept; only half-made groups must go.
		for _, n := range slices.Backward(nodes) {
			if tx.made[n.place()] {
				_ = mount.RemoveIfEmpty(n.cgroup)
			}
		}
		return "", false, tx.err()
	}
	for _, n := range nodes {
		if n.blueprint != nil && n.request.Pattern != "" {
			g.instances.add(n.place(), &instance{Request: n.request, created: n.record.Created})
			g.unwatched = g.unwatched || len(n.writes) > 0
		}
		if group := g.instances.byPlace[n.place()]; group != nil {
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
			controllers = withController(controllers, name)
		}
	}
	return controllers
}

// nodesAlong describes each level from the top to the destination. A level that needs no work
// has no blueprint.
func (g *templateGroups) nodesAlong(tx *transaction, mount *cgroupfs.Mount, patterns, names []string, from cgroupfs.Request) []*node {
	var nodes []*node
	cgroup := tx.layout.root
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

func (g *templateGroups) nodeAt(tx *transaction, mount *cgroupfs.Mount, cgroup string, from cgroupfs.Request) *node {
	at, exists := mount.At(cgroup), mount.Exists(cgroup)
	declared, known := tx.layout.groups[at], g.instances.byPlace[at]
	template := tx.layout.templates[mount.At(from.Pattern)]
	switch {
	case declared != nil && (!declared.implicit || template == nil):
		if !exists {
			return declared
		}
	case !exists:
		return tx.layout.instanceNode(mount, cgroup, from)
	case known != nil:
		// Someone may have removed the group and made a bare one in its place.
		if cgroupfs.LoadRecord(mount.Path(cgroup)).Pattern == "" {
			return tx.layout.instanceNode(mount, cgroup, from)
		}
	case template != nil && !isPerProcess(from.Pattern):
		// Take over a group that libcgroup made. A program's name must not choose which.
		return tx.layout.instanceNode(mount, cgroup, from)
	}
	return &node{mount: mount, cgroup: cgroup}
}

// openEntry returns the cgroup in which a destination takes processes.
func openEntry(tx *transaction, m *cgroupfs.Mount, cgroup, pattern string, controllers []string) string {
	if m.Version == 1 {
		return cgroup
	}
	tx.enableIfPossible(m, cgroup, controllers)
	if kind, _ := m.Read(cgroup, "cgroup.type"); kind == "domain invalid" {
		// A process has entered a parent, which v2 allows while the children are empty.
		for _, parent := range cgroupfs.AncestorsOf(cgroup) {
			if m.ControlsChildren(parent) {
				_ = tx.makeRoom(m, parent)
			}
		}
	}
	planned := cgroup != "/" && (tx.layout.controlling[cgroup] || tx.layout.controlling[pattern]) && !m.HasThreadedChild(cgroup)
	if planned || m.ControlsChildren(cgroup) {
		if err := tx.makeCgroup(m, cgroupfs.RestLeafOf(cgroup)); err != nil {
			tx.diagnostics.Errorf(tx.layout.position(), "%v", err)
		}
	}
	return m.EntryOf(cgroup)
}
