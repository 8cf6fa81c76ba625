package table

import (
	"cmp"
	"slices"

	"corral/accounting/internal/kernel"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// RuleSet is the rules of a process, each with the pid that it was added to. The kernel clones
// them at fork by copying the set's number, so a set is never changed: a process gets a new one.
type RuleSet struct {
	Rules []rctl.Rule
	// Idle is set when no process was seen to have it. A fork in flight may still be copying it.
	Idle bool
}

// RuleSets has each by the number that the kernel copies.
type RuleSets map[uint32]RuleSet

// Intern returns the number of the set with those rules, which is 0 for none.
func (sets RuleSets) Intern(rules []rctl.Rule, lastID *uint32) uint32 {
	if len(rules) == 0 {
		return 0
	}
	for id, set := range sets {
		if slices.Equal(set.Rules, rules) {
			sets[id] = RuleSet{Rules: rules}
			return id
		}
	}
	*lastID++
	sets[*lastID] = RuleSet{Rules: rules}
	return *lastID
}

// Assignment is a process that has a rule set.
type Assignment struct {
	Process kernel.ProcessID
	Set     uint32
}

// Assignments returns the processes that have one of the sets, oldest first.
func (sets RuleSets) Assignments(k *kernel.Objects) (assignments []Assignment, err error) {
	for id, inherited := range pins.Entries[kernel.ProcessID, kernel.Inheritance](k.Maps.Heritage, &err) {
		if _, exists := sets[inherited.RuleSet]; exists {
			assignments = append(assignments, Assignment{id, inherited.RuleSet})
		}
	}
	slices.SortFunc(assignments, func(a, b Assignment) int { return cmp.Compare(a.Process.StartNs, b.Process.StartNs) })
	return assignments, err
}
