package accounting

import (
	"maps"
	"slices"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/rules/rctl"
	"corral/rules/source"
)

// DryRun reports what would keep the files' rules from going into force together, and warns of each new
// one that is below present use. It changes nothing.
func (e *Engine) DryRun(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	rules := e.Rules.WouldApply(fromFiles)
	if !e.isLoaded() {
		return
	}
	over, err := e.alreadyOver(rules)
	if err != nil {
		ds.Errorf(inKernel, "%v", err)
	}
	for _, r := range fromFiles {
		for _, total := range over[r.Rule] {
			ds.Warnf(r.Position, "%s is below present use: %s has %s", r.Rule.Format(r.Rule.Subject.Identifier(), true), total.Subject, r.Rule.Resource.Describe(uint64(total.Usage)))
		}
	}
}

// alreadyOver returns the totals that are over the amount of each new rule. Rates are left out.
func (e *Engine) alreadyOver(rules []rctl.Rule) (map[rctl.Rule][]usage.Total, error) {
	defer e.jobs.ask(jobTidy)
	e.kernel.CountRunning()
	e.findMembers(rules, changePatience)
	old, next := e.kernel.Plan(), e.build(plan.Rules{List: rules})
	fresh := slices.DeleteFunc(slices.Clone(rules), func(rule rctl.Rule) bool {
		return !rule.Action.Binds() || rule.Resource.IsRate() || old.IDs[rule] != 0
	})
	if next.Refusal != nil || len(fresh) == 0 {
		return nil, next.Refusal
	}
	finder := e.kernel.Finder()
	totals := usage.NewTotals(next, finder)
	m, err := e.sampler.Measure(0, func(process *hook.Sample) {
		if uid := process.Owner.Uid; finder.Classes[uid] == nil {
			finder.Classes[uid] = next.ClassesOf(uid, next.Groups[uid])
		}
		totals.See(process)
	})
	if err != nil {
		return nil, err
	}
	// A class's usage is summed from its members, as they would then be.
	maps.Copy(m.Classes, finder.Classes)
	isOver := func(rule rctl.Rule, subject plan.Subject) bool {
		return m.Of(subject)[rule.Resource] > float64(rule.Amount)
	}
	e.findRealUse(m, totals, fresh, isOver)
	over := map[rctl.Rule][]usage.Total{}
	for _, rule := range fresh {
		if worst, exists := totals.Worst(rule, m); exists && worst.Usage > float64(rule.Amount) {
			over[rule] = append(over[rule], worst)
		}
		for _, subject := range totals.Subjects(rule) {
			name := rule.Subject
			if !rule.IsOnOwnTotal() {
				name = e.nameOf(next, subject)
			}
			if isOver(rule, subject) {
				over[rule] = append(over[rule], usage.Total{Subject: name, Usage: m.Of(subject)[rule.Resource]})
			}
		}
	}
	return over, nil
}
