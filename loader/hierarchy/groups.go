package hierarchy

import (
	"maps"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Group is a cgroup that the configuration declares or that was made for a rule.
type Group struct {
	Cgroup string `json:"cgroup"`
	// Pattern is the destination that it was made for; "" for a declared group.
	Pattern string `json:"pattern,omitempty"`
	// Mounts are the hierarchies that should have it.
	Mounts cgroupfs.Mounts `json:"-"`
}

// Groups lists the managed cgroups by name. It reads no file.
func (m *Manager) Groups() []Group {
	m.mu.Lock()
	nodes := m.templates.managedNodes(m.layout, m.Mounts())
	m.mu.Unlock()
	groups := map[string]Group{}
	for _, n := range nodes {
		if !n.implicit {
			groups[n.cgroup] = Group{n.cgroup, n.request.Pattern, append(groups[n.cgroup].Mounts, n.mount)}
		}
	}
	return slices.SortedFunc(maps.Values(groups), func(a, b Group) int { return strings.Compare(a.Cgroup, b.Cgroup) })
}

// IsPerProcess reports whether the group is named by %p or %P, so that there may be very many.
func (g Group) IsPerProcess() bool { return isPerProcess(g.Pattern) }

// Declaration is what drift repair keeps in one cgroup.
type Declaration struct {
	At     source.Position  `json:"at"`
	Writes []cgconfig.Write `json:"writes"`
	// Remade means that the cgroup is made again if it is removed.
	Remade bool `json:"remade"`
}

// Declared returns nil for a cgroup that Run leaves alone.
func (m *Manager) Declared(hierarchy int, cgroup string) *Declaration {
	m.mu.Lock()
	defer m.mu.Unlock()
	at := cgroupfs.Place{Hierarchy: hierarchy, Cgroup: cgroup}
	n := m.templates.managedNode(m.layout, m.Mounts(), at)
	if n == nil || m.options.DryRun {
		return nil
	}
	return &Declaration{At: n.at, Writes: n.writes, Remade: n == m.layout.groups[at]}
}

// Usage reads the group's files, and takes no lock.
func (g Group) Usage() cgroupfs.Usage { return cgroupfs.ReadUsage(g.Mounts, g.Cgroup) }
