package rules

import (
	"path"
	"slices"

	"corral/rules/source"
)

// Lint warns of rules that can never match, and of % lines that disagree. Unless every controller
// shares the unified hierarchy, lines that would disagree only there get a note.
func (b *Bound) Lint(unified bool, ds *source.Diagnostics) {
	earlier := shadows{exact: make(map[shadowKey]*Rule, len(b.rules)), ranges: map[program][]boundRule{}, prefixLengths: map[int]bool{}}
	for _, rule := range b.rules {
		if shadow := earlier.find(rule); shadow != nil {
			ds.Warnf(rule.Position, "this rule can never match: %s (%s) comes first and takes all its processes%s",
				shadow.FileLine(), shadow.Selector(), continuationHint(shadow, rule.Rule))
		} else if !rule.conditional() {
			earlier.add(rule)
		}
		lintTargets(rule.Targets, unified, ds)
	}
}

func continuationHint(first, second *Rule) string {
	if first.Selector() == second.Selector() && !first.Ignore && !second.Ignore {
		return "; to add a destination, put this line after that one and begin it with %"
	}
	return ""
}

func lintTargets(targets []Target, unified bool, ds *source.Diagnostics) {
	for i, target := range targets {
		for _, later := range slices.Backward(targets[i+1:]) {
			if later.Destination.Pattern() == target.Destination.Pattern() {
				continue
			}
			if slices.ContainsFunc(target.Controllers, func(c string) bool { return slices.Contains(later.Controllers, c) }) {
				ds.Warnf(target.Position, "line %d gives the same controller another destination, which wins", later.Line)
				break
			}
			report := ds.Notef
			if unified {
				report = ds.Warnf
			}
			report(target.Position, "on cgroup v2, which has one tree, a process cannot be both here and in /%s (line %d), which wins",
				later.Destination.Pattern(), later.Line)
			break
		}
	}
}

type shadowKey struct {
	who     who
	program program
}

// shadows indexes the unconditional rules seen so far.
type shadows struct {
	exact         map[shadowKey]*Rule
	ranges        map[program][]boundRule
	prefixLengths map[int]bool
}

func (s shadows) add(rule boundRule) {
	for _, p := range rule.programs {
		s.exact[shadowKey{rule.ids, p}] = rule.Rule
		if p.prefix {
			s.prefixLengths[len(p.text)] = true
		}
		if rule.ids.first != rule.ids.last {
			s.ranges[p] = append(s.ranges[p], rule)
		}
	}
}

func (s shadows) find(rule boundRule) *Rule {
	for _, wider := range s.widerPrograms(rule.program) {
		for _, w := range []who{{}, rule.ids} {
			if shadow := s.exact[shadowKey{w, wider}]; shadow != nil {
				return shadow
			}
		}
		for _, other := range s.ranges[wider] {
			if rule.unresolved == nil && other.ids.kind == rule.ids.kind && other.ids.has(rule.ids.first) && other.ids.has(rule.ids.last) {
				return other.Rule
			}
		}
	}
	return nil
}

// widerPrograms lists the programs that match whatever p does.
func (s shadows) widerPrograms(p program) []program {
	wider := []program{{}, p}
	for length := 1; length <= len(p.text); length++ {
		if s.prefixLengths[length] {
			wider = append(wider, program{p.text[:length], true})
		}
	}
	if p.isPath() && !p.prefix {
		wider = append(wider, s.widerPrograms(program{text: path.Base(p.text)})...)
	}
	return wider
}
