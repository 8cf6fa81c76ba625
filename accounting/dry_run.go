package accounting

import (
	"slices"

	"corral/accounting/history"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/internal/pins"
	"corral/rules/rctl"
	"corral/rules/source"
)

// DryRun reports what would keep the files' rules from going into force together, and warns of each new
// one that is below present use. It changes nothing, and leaves out rates, which take time to measure.
func (e *Engine) DryRun(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	all, old := e.Rules.WouldApply(fromFiles), e.Plan()
	if !e.isLoaded() {
		return
	}
	e.kernel.CountRunning()
	e.findMembers(all, changePatience)
	impacts, err := e.preview(all, slices.DeleteFunc(slices.Clone(all), func(rule rctl.Rule) bool {
		return !rule.Action.Binds() || rule.Resource.IsRate() || old.IDs[rule] != 0
	}))
	if err != nil {
		ds.Errorf(inKernel, "%v", err)
	}
	overs := map[rctl.Rule][]history.Over{}
	for _, impact := range impacts {
		if overs[impact.Rule] = impact.Over; impact.Rule.Per == rctl.Process {
			overs[impact.Rule] = impact.Over[:min(len(impact.Over), 1)]
		}
	}
	for _, r := range fromFiles {
		for _, over := range overs[r.Rule] {
			ds.Warnf(r.Position, "%s is below present use: %s has %s", r.Rule.Format(r.Rule.Subject.Identifier(), true), over.Subject, r.Rule.Resource.Describe(uint64(over.Usage)))
		}
	}
}

// Preview returns whom some of the rules would hit now, if all were in force. It changes nothing.
func (e *Engine) Preview(all, some []rctl.Rule) ([]history.Impact, error) {
	if err := e.load(); err != nil {
		return nil, err
	}
	if e.kernel.CountRunning(); !e.findMembers(all, previewPatience) {
		return nil, errSlowNSS
	}
	return e.preview(all, some)
}

func (e *Engine) preview(all, some []rctl.Rule) ([]history.Impact, error) {
	defer e.jobs.ask(jobTidy)
	next := e.build(plan.Rules{List: slices.DeleteFunc(slices.Clone(all), func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Process })})
	some = slices.DeleteFunc(slices.Clone(some), func(rule rctl.Rule) bool { return rule.Action == rctl.Exempt })
	if next.Refusal != nil || len(some) == 0 {
		return nil, next.Refusal
	}
	processes := map[uint32]hook.Sample{}
	m, err := e.sampler.MeasureRates(func(*usage.Measurement) bool {
		wanted := slices.ContainsFunc(some, func(rule rctl.Rule) bool { return rule.Resource.IsRate() })
		if wanted {
			clear(processes)
		}
		return wanted
	}, func(process *hook.Sample) { processes[process.Identity.Pid] = *process })
	if err != nil {
		return nil, err
	}
	totals := totalsUnder(next, some, processes, m)
	wanted := map[plan.LimitKey]bool{}
	for rule, subjects := range totals {
		for subject := range subjects {
			// A cgroup's count can be above the sum.
			if rule.IsOnSharedPages() && (m.Of(subject)[rule.Resource] > float64(rule.Amount) || len(e.jails.CgroupsOf(subject)) > 0) {
				wanted[plan.KeyOf(subject, rule.Resource)] = true
			}
		}
	}
	e.memory.FindRealUse(m, wanted)
	impacts := make([]history.Impact, len(some))
	for i, rule := range some {
		impacts[i] = history.Impact{Rule: rule, Over: []history.Over{}}
		for subject := range totals[rule] {
			over := history.Over{Subject: rule.Subject}
			if process := processes[subject.Id]; rule.Per == rctl.Process {
				over.Usage, over.UID, over.Command = m.OfProcess(&process)[rule.Resource], new(plan.RealUID(process.Owner.Uid)), pins.Text(process.Identity.Comm[:])
			} else {
				over.Usage = m.Of(subject)[rule.Resource]
			}
			if over.Usage > float64(rule.Amount) || rule.Suspends() {
				over.Subject = e.nameOf(next, subject)
				impacts[i].Over = append(impacts[i].Over, over)
			}
		}
		impacts[i].Sort()
	}
	return impacts, nil
}

// totalsUnder returns those that each of the rules would be compared with. It gives the measurement the plan's classes.
func totalsUnder(p *plan.Plan, rules []rctl.Rule, processes map[uint32]hook.Sample, m *usage.Measurement) map[rctl.Rule]map[plan.Subject]bool {
	totals, resources := map[rctl.Rule]map[plan.Subject]bool{}, map[rctl.Resource]bool{}
	for _, rule := range rules {
		totals[rule], resources[rule.Resource] = map[plan.Subject]bool{}, true
		// An object can outlast its subject's processes.
		for _, subject := range p.Subjects[rule.Subject] {
			if rule.IsOnOwnTotal() && rule.Resource.Is(rctl.OfObject) {
				totals[rule][subject] = true
			}
		}
		if _, lives := processes[rule.Subject.ID]; lives && rule.Subject.Kind == rctl.Process && rule.Per == rctl.Process {
			totals[rule][plan.SubjectOf(rctl.Process, rule.Subject.ID)] = true
		}
	}
	for uid := range m.Classes {
		m.Classes[uid] = p.ClassesOf(uid, p.Groups[uid])
	}
	for pid, process := range processes {
		for resource := range resources {
			for _, c := range p.Covers(&plan.Process{PID: pid, Owner: process.Owner, Classes: m.Classes[process.Owner.Uid]}, resource) {
				if subjects := totals[c.Rule]; subjects != nil && !process.Identity.Exempt {
					subjects[c.Subject] = true
				}
			}
		}
	}
	return totals
}
