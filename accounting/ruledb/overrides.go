package ruledb

import "corral/rules/rctl"

// The ways in which the rules in force can differ from the files.
const (
	Added    = "added"
	Replaced = "replaced"
	Removed  = "removed"
)

// Override is one such difference, which `rctl` has made.
type Override struct {
	Kind string    `json:"kind"`
	Rule rctl.Rule `json:"rule"`
	// Source is the file and line of the rule that is replaced or removed.
	Source string `json:"source,omitempty"`
}

// Overrides leaves out the rules of single processes. It never waits.
func (d *Database) Overrides() []Override {
	return d.rules.Load().overridesOf(*d.fromFiles.Load())
}

func (db list) overridesOf(files list) (overrides []Override) {
	inFiles := map[rctl.Rule]entry{}
	for _, e := range files {
		inFiles[e.rule.Slot()] = e
	}
	for _, e := range db.current() {
		if twin, has := inFiles[e.rule.Slot()]; !has {
			overrides = append(overrides, Override{Added, e.rule, ""})
		} else if twin.rule != e.rule {
			overrides = append(overrides, Override{Replaced, e.rule, twin.source})
		}
		delete(inFiles, e.rule.Slot())
	}
	for _, e := range files {
		if inFiles[e.rule.Slot()] == e {
			overrides = append(overrides, Override{Removed, e.rule, e.source})
		}
	}
	return overrides
}

// InForce leaves out the rules of single processes too.
func (d *Database) InForce() []rctl.Rule { return d.rules.Load().inForce() }

// WouldAdd returns the rules that would be in force after Add.
func (d *Database) WouldAdd(rules []rctl.Rule) []rctl.Rule {
	return d.rules.Load().with(addedEntries(rules)).inForce()
}
