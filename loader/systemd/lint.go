package systemd

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Lint reports the settings of slice rules that a slice cannot have. They are warnings where the
// option may take effect, and otherwise notes.
func Lint(set rules.Set, config *cgconfig.Config, unified bool, ds *source.Diagnostics) {
	report := ds.Notef
	if unified {
		report = ds.Warnf
	}
	var t tree
	reported := map[source.Position]bool{}
	for _, rule := range set {
		if !rule.Slice {
			continue
		}
		if t.groups == nil {
			t = newTree(config)
		}
		for _, target := range rule.Targets {
			pattern := target.Destination.Pattern()
			for _, s := range t.withoutProperty(pattern) {
				if !reported[s.Position] {
					reported[s.Position] = true
					report(s.Position, "%s does not apply to a systemd slice, which has no such setting (%s has the slice option)", s, rule.FileLine())
				}
			}
			for parent := path.Dir(pattern); parent != "."; parent = path.Dir(parent) {
				if settings := append(t.groups[parent], t.templates[parent]...); len(settings) > 0 {
					report(target.Position, "users' slices are all siblings under user.slice, so under systemd the settings of %q do not carry over%s",
						parent, nearestRules(rule, settings))
				}
			}
		}
	}
}

// withoutProperty covers the template, and the groups that stand for it for single users.
func (t tree) withoutProperty(pattern string) (lost []cgconfig.Setting) {
	all := [][]cgconfig.Setting{t.templates[pattern]}
	for name, settings := range t.groups {
		if path.Dir(name) == path.Dir(pattern) && path.Dir(name) != "." {
			all = append(all, settings)
		}
	}
	for _, settings := range all {
		for _, w := range writesOf(settings) {
			if !(limits{}).add(w) {
				lost = append(lost, w.From)
			}
		}
		for _, s := range settings {
			if strings.HasPrefix(s.Key, "devices.") {
				lost = append(lost, s)
			}
		}
	}
	return lost
}

// nearestRules names the rctl rules that limit all of a rule's users together.
func nearestRules(rule *rules.Rule, settings []cgconfig.Setting) string {
	subject := "loginclass:default"
	if group, isGroup := strings.CutPrefix(rule.Selector(), "@"); isGroup {
		subject = "loginclass:" + group
	}
	shared := limits{}
	for _, w := range writesOf(settings) {
		shared.add(w)
	}
	var nearest []string
	add := func(resource, action string, amount any) {
		nearest = append(nearest, fmt.Sprintf("%s:%s:%s=%v", subject, resource, action, amount))
	}
	ceilings := shared.forCgroup()
	if weights, _ := propertyNamed("CPUWeight"); ceilings.CPUPercent > 0 {
		add("pcpu", "deny", ceilings.CPUPercent)
	} else if shared[weights] != nil {
		add("pcpu", "deny", "PERCENT")
	}
	for resource, amount := range []uint64{cmp.Or(ceilings.MemoryMax, ceilings.MemoryHigh), ceilings.SwapMax, ceilings.Tasks} {
		if amount > 0 {
			add([]string{"memoryuse", "swapuse", "nthr"}[resource], "deny", amount)
		}
	}
	for _, disk := range ceilings.IO[:min(len(ceilings.IO), 1)] {
		for resource, amount := range []uint64{disk.ReadBPS, disk.WriteBPS, disk.ReadIOPS, disk.WriteIOPS} {
			if amount > 0 {
				add([]string{"readbps", "writebps", "readiops", "writeiops"}[resource], "throttle", amount)
			}
		}
	}
	if len(nearest) == 0 {
		return ""
	}
	return "; the nearest in rctl.conf is " + strings.Join(nearest, " and ")
}
