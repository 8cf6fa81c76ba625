package hook

import (
	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// ceilings are in the order of processLimits.Rlimits, which is that of the resources.
type ceilings [len(processLimits{}.Rlimits)]uint64

var rlimitResources = func() (resources []rctl.Resource) {
	for resource := range rctl.Resource(rctl.NumResources) {
		if resource.Info().Rlimit.Name != "" {
			resources = append(resources, resource)
		}
	}
	return resources
}()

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
func (k *Kernel) ceilingsOf(process *Sample, finder Finder, locked lockedSums) ceilings {
	wanted := noCeilings
	if process.Identity.Exempt || process.Owner.Jails[0] == 0 {
		return wanted
	}
	p, covered := k.Plan(), finder.Of(process)
	for i, resource := range rlimitResources {
		for _, cover := range p.Covers(covered, resource) {
			if !p.LowersRlimit(cover.Rule) {
				continue
			}
			amount := cover.Rule.Amount
			if resource == rctl.MemoryLocked && locked != nil {
				amount -= min(amount, locked.byOthers(cover.Subject, process))
			} else if resource.Is(rctl.OnlyRlimit) {
				amount -= min(amount, k.usedByOthers(cover.Subject, process, resource))
			}
			if resource == rctl.MemoryLocked {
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
func (k *Kernel) usedByOthers(subject plan.Subject, process *Sample, resource rctl.Resource) uint64 {
	const mostReadings = 8
	total, own := int64(-1), CountersOf(&process.Usage)[resource]
	for range mostReadings {
		totalBefore, ownBefore := total, own
		total = k.Total(subject, process, resource)
		if now, alive := k.LiveProcess(&process.Identity); alive && subject.Kind != account.AccountKindPROCESS {
			own = CountersOf(&now.Usage)[resource]
		}
		if total == totalBefore && own == ownBefore {
			break
		}
	}
	return uint64(max(0, total-own))
}

// lockedSums is the locked memory of each subject, summed from the samples of one pass. The kernel's
// totals will not do: a process can be preempted between changing its own amount and changing those,
// and its own request would then count for or against the others.
type lockedSums map[plan.Subject]int64

func (sums lockedSums) add(process *Sample, finder Finder) {
	if own := process.Usage.Memorylocked; own != 0 {
		for _, subject := range finder.SubjectsOf(&process.Owner) {
			sums[subject] += own
		}
	}
}

func (sums lockedSums) byOthers(subject plan.Subject, process *Sample) uint64 {
	return uint64(max(0, sums[subject]-process.Usage.Memorylocked))
}
