package hierarchy

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"corral/rules/cgconfig"
)

// Prepare makes a rule's destination ready for a process of that uid, and returns the cgroup to
// move it to. pattern is the destination as written and expanded has its placeholders filled in,
// level for level, neither with outer slashes.
//
// The cgroup lies beneath the root. It is a leaf beneath the destination if v2 allows no process
// there, and a shared group if the user has too many. Call Prepare again when a move fails.
func (m *Manager) Prepare(mount *Mount, controllers []string, pattern, expanded string, uid uint32) (cgroup string, created bool, err error) {
	patterns, names := levelsOf(pattern), levelsOf(expanded)
	if len(patterns) != len(names) || slices.ContainsFunc(names, func(name string) bool { return name == "" || name == "." || name == ".." }) {
		return "", false, fmt.Errorf("%q is not an expansion of %q", expanded, pattern)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.options.DryRun {
		return path.Join(m.layout.root, expanded), false, nil
	}

	from := origin{UID: uid, Controllers: controllersOfRule(mount, controllers)}
	nodes := m.nodesAlong(mount, patterns, names, from)
	tx := m.begin(m.layout)
	tx.repairing = true
	cgroup = nodes[len(nodes)-1].cgroup
	tx.converge(slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return n.blueprint == nil }))
	created = tx.made[place{mount.ID, cgroup}]
	if !tx.failed() {
		cgroup = tx.openEntry(mount, cgroup, path.Join(m.layout.root, pattern), from.Controllers)
	}
	if tx.failed() {
		// A limit that was repaired on the way is better kept; only half-made groups must go.
		for _, n := range slices.Backward(nodes) {
			if tx.made[n.place()] {
				_ = mount.removeIfEmpty(n.cgroup)
			}
		}
		return "", false, tx.err()
	}
	for _, n := range nodes {
		if n.blueprint != nil && n.origin.Pattern != "" {
			m.instances.add(n.place(), &instance{origin: n.origin, created: n.record.Created})
			m.unwatched = m.unwatched || len(n.writes) > 0
		}
		if group := m.instances.byPlace[n.place()]; group != nil {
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

func controllersOfRule(mount *Mount, names []string) []string {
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
func (m *Manager) nodesAlong(mount *Mount, patterns, names []string, from origin) []*node {
	var nodes []*node
	cgroup := m.layout.root
	for _, level := range append(ancestorsOf(cgroup), cgroup) {
		nodes = append(nodes, m.nodeAt(mount, level, origin{}))
	}
	for i, name := range names {
		from.Pattern = strings.Join(patterns[:i+1], "/")
		next := path.Join(cgroup, name)
		if cgconfig.Placeholders(patterns[i]) != "" && !mount.Exists(next) {
			next = path.Join(cgroup, m.admit(mount, name, from))
		}
		cgroup = next
		nodes = append(nodes, m.nodeAt(mount, cgroup, from))
	}
	return nodes
}

func (m *Manager) nodeAt(mount *Mount, cgroup string, from origin) *node {
	at, exists := place{mount.ID, cgroup}, mount.Exists(cgroup)
	declared, known := m.layout.groups[at], m.instances.byPlace[at]
	template := m.layout.templates[place{mount.ID, from.Pattern}]
	switch {
	case declared != nil && (!declared.implicit || template == nil):
		if !exists {
			return declared
		}
	case !exists:
		return m.layout.instanceNode(mount, cgroup, from)
	case known != nil:
		// Someone may have removed the group and made a bare one in its place.
		if mount.loadRecord(cgroup).Pattern == "" {
			return m.layout.instanceNode(mount, cgroup, from)
		}
	case template != nil && !isPerProcess(from.Pattern):
		// Take over a group that libcgroup made. A program's name must not choose which.
		return m.layout.instanceNode(mount, cgroup, from)
	}
	return &node{mount: mount, cgroup: cgroup}
}

// openEntry returns the cgroup in which a destination takes processes.
func (tx *transaction) openEntry(m *Mount, cgroup, pattern string, controllers []string) string {
	if m.Version == 1 {
		return cgroup
	}
	tx.enableIfPossible(m, cgroup, controllers)
	if kind, _ := m.Read(cgroup, "cgroup.type"); kind == "domain invalid" {
		// A process has entered a parent, which v2 allows while the children are empty.
		for _, parent := range ancestorsOf(cgroup) {
			if m.controlsChildren(parent) {
				_ = tx.makeRoom(m, parent)
			}
		}
	}
	planned := cgroup != "/" && (tx.layout.controlling[cgroup] || tx.layout.controlling[pattern]) && !m.hasThreadedChild(cgroup)
	if planned || m.controlsChildren(cgroup) {
		if err := tx.makeCgroup(m, restLeafOf(cgroup)); err != nil {
			tx.ds.Errorf(tx.layout.position(), "%v", err)
		}
	}
	return m.entryOf(cgroup)
}

// tryTemplates applies each template to a scratch group, so that a value which the kernel
// refuses is reported now and not at some user's login.
func (tx *transaction) tryTemplates() {
	if tx.additive {
		return
	}
	places := slices.SortedFunc(maps.Keys(tx.layout.templates), func(a, b place) int {
		return cmp.Or(a.hierarchy-b.hierarchy, strings.Compare(a.cgroup, b.cgroup))
	})
	for _, at := range places {
		mount, template := tx.mounts.ByID(at.hierarchy), tx.layout.templates[at]
		scratch := path.Join(tx.layout.root, fmt.Sprintf("%strial-%d", cgconfig.ReservedPrefix, os.Getpid()))
		var parents []*node
		for _, parent := range ancestorsOf(scratch)[1:] {
			parents = append(parents, tx.layout.groupAt(mount, parent, template.at))
		}
		tx.converge(parents)
		if err := tx.enable(mount, ancestorsOf(scratch), template.controllers); err != nil {
			tx.ds.Errorf(template.at, "%v", err)
		} else if !tx.dry {
			tx.tryTemplate(mount, scratch, template)
		}
	}
}

func (tx *transaction) tryTemplate(mount *Mount, scratch string, template *blueprint) {
	trial := *tx
	trial.additive, trial.ds, trial.steps, trial.undo, trial.made = true, nil, nil, nil, map[place]bool{}
	sample := &blueprint{at: template.at, devices: template.devices, settings: template.settings}
	for _, w := range template.writes {
		// Whether these are accepted depends on the real parent and siblings.
		if !strings.Contains(w.File, "exclusive") && !strings.Contains(w.File, ".rt_") && w.File != "cpuset.cpus.partition" && w.File != "cgroup.type" {
			sample.writes = append(sample.writes, w)
		}
	}
	trial.converge([]*node{{blueprint: sample, mount: mount, cgroup: scratch}})
	_ = mount.removeIfEmpty(scratch)
	for _, d := range trial.ds {
		// The scratch group's cpuset may clash with an exclusive one, which says nothing of the template.
		if d.Position != template.at || trial.failed() {
			d.Cause = strings.ReplaceAll(d.Cause, mount.Path(scratch)+"/", "")
			tx.ds = append(tx.ds, d)
		}
	}
}
