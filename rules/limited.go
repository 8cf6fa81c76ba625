package rules

import (
	"slices"

	"corral/rules/source"
)

// Limited is users whose rctl rules give them their slices.
type Limited struct {
	Subject     string
	Kind        IDKind
	First, Last uint32
}

// With adds a last rule for each, with the slice option and no settings.
func (b *Bound) With(users []Limited) *Bound {
	all := &Bound{rules: slices.Clone(b.rules)}
	for _, limited := range users {
		at, ids := source.Position{File: "rctl"}, who{kind: limited.Kind, first: limited.First, last: limited.Last}
		// "cgroup" names the unified tree.
		rule := &Rule{Position: at, who: ids, Targets: []Target{{Position: at, Controllers: []string{"cgroup"}}}, Slice: true, For: limited.Subject}
		all.rules = append(all.rules, boundRule{Rule: rule, ids: ids, programs: []program{{}}})
	}
	return all
}

// Set returns the rules that were bound.
func (b *Bound) Set() Set {
	set := make(Set, len(b.rules))
	for i, rule := range b.rules {
		set[i] = rule.Rule
	}
	return set
}
