package rlimits

import (
	"golang.org/x/sys/unix"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/rules/rctl"
)

type ceilings [len(kernel.RlimitResources)]uint64

var noCeilings = func() (none ceilings) {
	for i := range none {
		none[i] = unix.RLIM_INFINITY
	}
	return none
}()

// ceilingsOf returns the rlimits that the rules give a process. No process can have more than a
// shared amount, so that is a ceiling too, for the calls that no hook can fail. Locking memory and
// dumping core are only such calls: there, each process is given what is left of the amount.
// Outside a pass, locked is nil.
func (rs *Setter) ceilingsOf(process *kernel.Sample, finder table.SubjectFinder, locked lockedSums) ceilings {
	wanted := noCeilings
	if process.Identity.Exempt || process.Owner.Jails[0] == 0 {
		return wanted
	}
	t, s := rs.table.Load(), finder.Of(process)
	for i, r := range kernel.RlimitResources {
		for _, cover := range t.Covers(s, r.Resource) {
			if !kernel.SetsRlimit(cover.Rule) {
				continue
			}
			amount := cover.Rule.Amount
			if r.Resource == rctl.MemoryLocked && locked != nil {
				amount -= min(amount, locked.byOthers(cover.Holder, process))
			} else if kernel.NeedsRlimit(r.Resource) {
				amount -= min(amount, rs.usedByOthers(cover.Holder, process, r.Resource))
			}
			if r.Resource == rctl.MemoryLocked {
				// At 0, mlock fails with EPERM and not ENOMEM.
				amount = max(amount, 1)
			}
			wanted[i] = min(wanted[i], amount)
		}
	}
	return wanted
}

// usedByOthers reads until the total and the process's share of it both stand still. If they never
// do, what the process took meanwhile must not be held against it as someone else's.
func (rs *Setter) usedByOthers(holder kernel.SubjectKey, process *kernel.Sample, resource rctl.Resource) uint64 {
	const mostReadings = 8
	total, own := int64(-1), kernel.CountersOf(&process.Usage)[resource]
	for range mostReadings {
		totalBefore, ownBefore := total, own
		total = rs.kernel.Total(holder, process, resource)
		if now, alive := rs.kernel.LiveProcess(&process.Identity); alive && holder.Kind != account.AccountKindPROCESS {
			own = kernel.CountersOf(&now.Usage)[resource]
		}
		if total == totalBefore && own == ownBefore {
			break
		}
	}
	return uint64(max(0, total-own))
}
