package caps

import (
	"strconv"
	"strings"
	"time"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// busyShare is the part of its amount that a holder has used before its controller is asked.
const busyShare = 0.8

// quotaInterval is the least time over which that use is measured.
const quotaInterval = 2 * time.Second

func isCPUQuota(rule rctl.Rule) bool {
	return rule.Resource == rctl.PCPU && rule.Action == rctl.Deny && rule.Per != rctl.Process
}

// quotaWatch finds who is slowed by cpu.max. The controller keeps them from passing the amount, so
// the kernel's meter has nothing to report.
type quotaWatch struct {
	at      time.Duration
	cpuTime map[kernel.ProcessID]int64
	// throttled is each busy holder's count of throttled periods.
	throttled map[kernel.SubjectKey]uint64
}

// quotaUse is the CPU time that a holder used between two passes, and its busiest process.
type quotaUse struct {
	total, most int64
	busiest     kernel.Sample
}

// SamplePass runs a pass, and reports each rule that a controller has upheld since the last.
func (cs *Controllers) SamplePass(report func(kernel.Event) bool) {
	cs.kernel.Locked(func() error {
		t, now, watch := cs.table.Load(), kernel.BootTime(), &cs.watch
		if !t.Any(isCPUQuota) || now-watch.at < quotaInterval {
			return cs.kernel.RunPass(nil)
		}
		before, finder, uses := *watch, cs.table.SubjectFinder(), map[table.Cover]*quotaUse{}
		*watch = quotaWatch{at: now, cpuTime: make(map[kernel.ProcessID]int64, len(before.cpuTime)), throttled: map[kernel.SubjectKey]uint64{}}
		err := cs.kernel.RunPass(func(process *kernel.Sample) {
			id := kernel.IDOf(&process.Identity)
			watch.cpuTime[id] = process.Usage.CputimeNs
			used := process.Usage.CputimeNs - before.cpuTime[id]
			if used <= 0 || before.cpuTime == nil {
				return
			}
			for _, c := range t.Covers(finder.Of(process), rctl.PCPU) {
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
			rate := float64(use.total) / (now - before.at).Seconds()
			if rate < busyShare*float64(table.AmountOf(c.Rule)) || !cs.HasController(c.Holder, c.Rule) {
				continue
			}
			watch.throttled[c.Holder] = cs.throttledPeriods(c.Holder)
			if earlier, wasBusy := before.throttled[c.Holder]; wasBusy && watch.throttled[c.Holder] > earlier {
				jails := (&table.Subjects{Owner: use.busiest.Owner}).Jails()
				report(kernel.Event{
					Kind: account.AccountEventKindEVENT_MATCH, Rule: t.IDs[c.Rule], Subject: c.Holder, Identity: use.busiest.Identity,
					Ruid: use.busiest.Owner.Uid, Jail: jails[len(jails)-1], Usage: int64(rate),
				})
			}
		}
		return err
	})
}

func (cs *Controllers) throttledPeriods(holder kernel.SubjectKey) (periods uint64) {
	stat, _ := cs.jails.Mount.Read(cs.jails.CgroupOf(holder), "cpu.stat")
	for line := range strings.Lines(stat) {
		if count, found := strings.CutPrefix(line, "nr_throttled "); found {
			periods, _ = strconv.ParseUint(strings.TrimSpace(count), 10, 64)
		}
	}
	return periods
}
