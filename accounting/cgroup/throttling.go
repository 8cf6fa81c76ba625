package cgroup

import (
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

const (
	// busyShare is the part of its amount that a subject has used before its controller is asked.
	busyShare = 0.8
	// quotaInterval is the least time over which that use is measured.
	quotaInterval = 2 * time.Second
)

func isCPUQuota(rule rctl.Rule) bool {
	return rule.Resource == rctl.PCPU && rule.Action == rctl.Deny && rule.Per != rctl.Process && !rule.Suspends()
}

// Throttling is what one look for those whom cpu.max slows leaves for the next. The controller keeps
// them from passing the amount, so no hook has anything to report.
type Throttling struct {
	at      time.Duration
	cpuTime map[hook.ProcessID]int64
	// periods is each busy subject's count of throttled periods.
	periods map[plan.Cover]uint64
}

// WorthAnotherLook is the CPU time that the machine must have used first: some hundred times what a pass costs.
func (t Throttling) WorthAnotherLook() time.Duration {
	const least, perProcess, most = 100 * time.Millisecond, 500 * time.Microsecond, time.Second
	return min(max(least, time.Duration(len(t.cpuTime))*perProcess), most)
}

// quotaUse is the CPU time that a subject used between two passes, and its busiest process.
type quotaUse struct {
	total, most int64
	busiest     hook.Sample
}

// FindThrottling runs a pass, and reports each rule that a controller has upheld since the look before.
func (l *Limits) FindThrottling(before Throttling, report func(hook.Event)) (Throttling, error) {
	p, now := l.kernel.Plan(), hook.BootTime()
	if !p.Any(isCPUQuota) || now-before.at < quotaInterval {
		return before, l.kernel.Pass(nil)
	}
	finder, uses := l.kernel.Finder(), map[plan.Cover]*quotaUse{}
	next := Throttling{now, make(map[hook.ProcessID]int64, len(before.cpuTime)), map[plan.Cover]uint64{}}
	err := l.kernel.Pass(func(process *hook.Sample) {
		id := process.Identity.ID()
		next.cpuTime[id] = process.Usage.CputimeNs
		used := process.Usage.CputimeNs - before.cpuTime[id]
		if used <= 0 || before.cpuTime == nil {
			return
		}
		for _, c := range p.Covers(finder.Of(process), rctl.PCPU) {
			if !isCPUQuota(c.Rule) {
				continue
			} else if uses[c] == nil {
				uses[c] = &quotaUse{}
			}
			if uses[c].total += used; used > uses[c].most {
				uses[c].most, uses[c].busiest = used, *process
			}
		}
	})
	for c, use := range uses {
		rate, enforcer := float64(use.total)/(now-before.at).Seconds(), l.EnforcerOf(c, nil)
		if rate < busyShare*float64(plan.AmountOf(c.Rule)) || enforcer.By != plan.Cgroup {
			continue
		}
		for _, cgroup := range l.jails.CgroupsOf(c.Subject) {
			periods, _ := l.jails.Mount.Number(cgroup, "cpu.stat", "nr_throttled")
			next.periods[c] += periods
		}
		if earlier, wasBusy := before.periods[c]; wasBusy && next.periods[c] > earlier {
			jails := use.busiest.Owner.Path()
			report(hook.Event{
				Kind: account.AccountEventKindEVENT_MATCH, Rule: p.IDs[c.Rule], Subject: c.Subject, Identity: use.busiest.Identity,
				Ruid: use.busiest.Owner.Uid, Jail: jails[len(jails)-1], Usage: int64(rate),
			})
		}
	}
	return next, err
}
