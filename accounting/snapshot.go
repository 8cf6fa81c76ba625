package accounting

import (
	"slices"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/measure"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Snapshot measures everything once. It waits only for the real use under rules on shared memory.
func (e *Engine) Snapshot() (Snapshot, error) {
	e.lock()
	defer e.kernel.Unlock()
	budgets := measure.NewBudgetFinder(e.table.Load(), e.table.SubjectFinder())
	m, err := e.measurer.Measure(measure.MaxAverageInterval, budgets.See)
	if err != nil {
		return Snapshot{}, err
	}
	t, rules, wanted := e.table.Load(), slices.Concat(e.rules, budgets.Originals), map[kernel.LimitKey]bool{}
	rules = slices.DeleteFunc(rules, func(rule rctl.Rule) bool { return rule.Action == rctl.Exempt })
	for _, rule := range rules {
		for _, holder := range budgets.Holders(rule) {
			if table.IsSharedMemory(rule) {
				wanted[kernel.LimitKeyOf(holder, rule.Resource)] = true
			}
		}
	}
	if e.gauges.FindRealUse(m, wanted); e.kernel.Closed {
		return Snapshot{}, kernel.ErrClosed
	}
	usages := map[kernel.SubjectKey]Usage{}
	usageOf := func(holder kernel.SubjectKey) Usage {
		if _, known := usages[holder]; !known {
			usages[holder] = Usage(m.AccountUsage(holder))
		}
		return usages[holder]
	}

	snapshot := Snapshot{Failures: e.kernel.CountFailures(), Held: e.held()}
	for _, holder := range e.measurer.ListedHolders(m, t) {
		snapshot.Subjects = append(snapshot.Subjects, SubjectUsage{e.table.NameOf(holder), usageOf(holder)})
	}
	matches := map[uint32]uint64{}
	for id, entry := range pins.Entries[uint32, account.AccountRule](e.kernel.Maps.Rules, &err) {
		matches[id] = entry.Matches
	}
	for _, rule := range rules {
		limit := Limit{Rule: rule, Matches: matches[t.IDs[rule]]}
		for _, holder := range budgets.Holders(rule) {
			limit.Budgets = append(limit.Budgets, Budget{Holder: e.table.NameOf(holder), Usage: usageOf(holder)[rule.Resource]})
		}
		if worst, exists := budgets.Worst(rule, m); exists {
			limit.Budgets = []Budget{Budget(worst)}
		}
		snapshot.Limits = append(snapshot.Limits, limit)
	}
	snapshot.Maps = []Occupancy{
		e.occupancy(account.AccountMapAccounts, len(m.Accounts)),
		e.occupancy(account.AccountMapProcesses, m.Processes),
		e.occupancy(account.AccountMapThreads, m.Threads),
		e.occupancy(account.AccountMapObjects, e.objects.Recorded),
		e.occupancy(account.AccountMapLimits, len(t.Limits)),
		e.occupancy(account.AccountMapRules, len(matches)),
		e.occupancy(account.AccountMapNamedClasses, len(t.Classes)),
		e.occupancy(account.AccountMapNamedJails, len(t.Jails)),
		e.occupancy(account.AccountMapHeritage, pins.CountEntries(e.kernel.Maps.Heritage, &err)),
		e.occupancy(account.AccountMapMembers, pins.CountEntries(e.kernel.Maps.Members, &err)),
	}
	return snapshot, err
}

func (e *Engine) occupancy(name string, used int) Occupancy {
	return Occupancy{Name: name, Used: used, Max: int(e.kernel.Hooks.Capacity(name))}
}
