package accounting

import (
	"slices"

	"corral/accounting/freezer"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/rules/rctl"
)

// Snapshot is the whole state at one moment.
type Snapshot struct {
	// Subjects has rates that are averages since a recent earlier measurement, or 0 without one. Its memory
	// and swap are sums over processes, with or without a rule.
	Subjects []SubjectUsage
	// Limits leaves out exemptions, and the clones of process rules.
	Limits []Limit
	Held   []freezer.Held
	Maps   []hook.Occupancy
	// Failures counts, by a name in snake case, full maps, lost events and actions that failed.
	Failures map[string]uint64
}

// SubjectUsage is what one subject uses.
type SubjectUsage struct {
	Subject rctl.Subject
	Usage   usage.Usage
}

// Limit is a rule's state.
type Limit struct {
	Rule rctl.Rule
	// Totals has, for a rule per process, only the process that uses most.
	Totals []usage.Total
	// Matches is shared by a process rule and its clones.
	Matches uint64
}

// Snapshot measures everything once. It waits only for the real use under rules on shared memory.
func (e *Engine) Snapshot() (snapshot Snapshot, err error) {
	if e.load() != nil {
		return snapshot, nil
	}
	e.kernel.CountRunning()
	p := e.kernel.Plan()
	totals := usage.NewTotals(p, e.kernel.Finder())
	m, err := e.sampler.Measure(usage.MaxAverageInterval, totals.See)
	if err != nil {
		return snapshot, err
	}
	rules := slices.DeleteFunc(slices.Concat(p.List, p.Annotated, totals.Originals), func(rule rctl.Rule) bool { return rule.Action == rctl.Exempt })
	for _, subject := range e.sampler.Listed(m, p, e.jails.List) {
		snapshot.Subjects = append(snapshot.Subjects, SubjectUsage{e.nameOf(p, subject), m.Of(subject)})
	}
	e.findRealUse(m, totals, rules, func(rctl.Rule, plan.Subject) bool { return true })
	usages := map[plan.Subject]usage.Usage{}
	usageOf := func(subject plan.Subject) usage.Usage {
		if _, known := usages[subject]; !known {
			usages[subject] = m.Of(subject)
		}
		return usages[subject]
	}

	matches, occupancy, err := e.kernel.Stats()
	snapshot.Failures, snapshot.Held, snapshot.Maps = e.kernel.CountFailures(), e.freezer.Held(), occupancy
	for _, rule := range rules {
		limit := Limit{Rule: rule, Matches: matches[p.IDs[rule]]}
		for _, subject := range totals.Subjects(rule) {
			limit.Totals = append(limit.Totals, usage.Total{Subject: e.nameOf(p, subject), Usage: usageOf(subject)[rule.Resource]})
		}
		if worst, exists := totals.Worst(rule, m); exists {
			limit.Totals = []usage.Total{worst}
		}
		snapshot.Limits = append(snapshot.Limits, limit)
	}
	return snapshot, err
}

// findRealUse replaces the sums of shared pages that are wanted.
func (e *Engine) findRealUse(m *usage.Measurement, totals *usage.Totals, rules []rctl.Rule, isWanted func(rctl.Rule, plan.Subject) bool) {
	wanted := map[plan.LimitKey]bool{}
	for _, rule := range rules {
		for _, subject := range totals.Subjects(rule) {
			if rule.IsOnSharedPages() && isWanted(rule, subject) {
				wanted[plan.KeyOf(subject, rule.Resource)] = true
			}
		}
	}
	e.memory.FindRealUse(m, wanted)
}

// Usages returns every total of the limits, without what holds them. A rule that nobody draws on yet is
// unused by its subject.
func (e *Engine) Usages(limits []Limit) []RuleUsage {
	var usages []RuleUsage
	for _, limit := range limits {
		if len(limit.Totals) == 0 {
			limit.Totals = []usage.Total{{Subject: limit.Rule.Subject}}
		}
		for _, total := range limit.Totals {
			usages = append(usages, ruleUsage(limit.Rule, total))
		}
	}
	return e.inListing(usages)
}
