package systemd

import (
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// tree is the settings of cgconfig.conf by the name of their group or template.
type tree struct {
	groups, templates map[string][]cgconfig.Setting
}

func newTree(config *cgconfig.Config) tree {
	index := func(groups []*cgconfig.Group) map[string][]cgconfig.Setting {
		byName := map[string][]cgconfig.Setting{}
		for _, group := range groups {
			settings := byName[group.Name]
			for _, controller := range group.Controllers {
				settings = append(settings, controller.Settings...)
			}
			byName[group.Name] = settings
		}
		return byName
	}
	return tree{index(config.Groups), index(config.Templates)}
}

func writesOf(settings []cgconfig.Setting) []cgconfig.Write {
	// Whatever is wrong with them was reported when the tree was built.
	return cgconfig.Translate(settings, 2, new(source.Diagnostics))
}

// at returns the settings of one cgroup: its group's, or else its template's.
func (t tree) at(pattern, name string) limits {
	settings, declared := t.groups[name]
	if !declared {
		settings = t.templates[pattern]
	}
	found := limits{}
	for _, w := range writesOf(settings) {
		found.add(w)
	}
	return found
}

// forSlice joins the lines of a rule, since one slice stands for them all.
func (t tree) forSlice(rule *rules.Rule, values rules.Values) limits {
	found := limits{}
	for _, target := range rule.Targets {
		maps.Copy(found, t.at(target.Destination.Pattern(), target.Destination.Expand(values)))
	}
	return found
}

// ceilingsOver returns the tightest of each ceiling on the way to a destination.
func (t tree) ceilingsOver(pattern, name string) limits {
	found := limits{}
	for ; name != "." && name != ""; pattern, name = path.Dir(pattern), path.Dir(name) {
		found.tighten(t.at(pattern, name))
	}
	maps.DeleteFunc(found, func(p property, _ amounts) bool { return p.kind < size })
	return found
}

// ownTrees lists the units' cgroups that are Corral's to arrange: its root, and those that rules lead into.
func ownTrees(set rules.Set, root string) []string {
	tops := []string{root}
	for _, rule := range set {
		for _, target := range rule.Targets {
			if pattern := target.Destination.Pattern(); strings.Contains(pattern, ".slice/") {
				tops = append(tops, path.Join(root, pattern))
			}
		}
	}
	for i, top := range tops {
		tops[i] = Locate(top).Top
	}
	return slices.DeleteFunc(tops, func(top string) bool { return top == "" })
}

// NarrowsMemoryNodes reports whether the configuration keeps a destination off some NUMA node of this machine.
func NarrowsMemoryNodes(config *cgconfig.Config, pattern string) bool {
	nodes, _ := propertyNamed("AllowedMemoryNodes")
	allowed := newTree(config).ceilingsOver(pattern, pattern)[nodes]
	online, _ := os.ReadFile("/sys/devices/system/node/has_memory")
	for node := range parseSet(string(online)) {
		if _, isAllowed := allowed[node]; len(allowed) > 0 && !isAllowed {
			return true
		}
	}
	return false
}
