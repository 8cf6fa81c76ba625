package hook

import (
	"errors"
	"math"
	"math/rand/v2"
	"os"

	"github.com/cilium/ebpf"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// The kernel keeps current only the totals that a rule looks at: see bpf/account/coverage.c and
// batches.c. So before more processes come under a rule, it must cover everyone for one pass.

// cgroupsMatter is CGROUPS_MATTER of coverage.c.
const cgroupsMatter = 2

// coverEveryone reports whether the kernel had been sparing anyone, and so needs a pass.
func (k *Kernel) coverEveryone() (wasSparing bool, err error) {
	wasSparing, k.sparing = k.sparing, false
	return wasSparing, k.spare(0, 0)
}

// spareUncovered makes the kernel work out anew whom the rules cover.
func (k *Kernel) spareUncovered() error {
	// All batches together hide at most a sixteenth of the map from the quotas.
	limit := min(32, k.maps.Processes.MaxEntries()/k.maps.Batches.MaxEntries()/8)
	if err := k.set(account.AccountVarBatchTaskLimit, int64(limit)); err != nil {
		return err
	}
	epoch := rand.Uint64()&^cgroupsMatter | 1
	if k.settings.HasJails {
		epoch |= cgroupsMatter
	}
	k.sparing = true
	return errors.Join(k.allowShortcuts(k.Plan()), k.spare(epoch, negligiblePages(leastMemory(k.Plan()))))
}

func (k *Kernel) spare(epoch uint64, negligiblePages int64) error {
	return errors.Join(k.set(account.AccountVarNegligiblePages, negligiblePages), k.set(account.AccountVarRulesEpoch, epoch))
}

// negligiblePages stays below a quarter of the amount, where a deny rule begins to watch. The kernel
// compares it with three counters that lack each CPU's share.
func negligiblePages(amount uint64) int64 {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return 0
	}
	return max(0, int64(amount/4)/int64(os.Getpagesize())-int64(3*cpus*max(32, 2*cpus)))
}

// catchUp makes every total exact, until spareUncovered.
func (k *Kernel) catchUp() error {
	if wasSparing, err := k.coverEveryone(); err != nil || !wasSparing {
		return err
	}
	return k.pass(nil)
}

// coversMore reports whether a rule looks at a subject or a total that the old ones did not.
func coversMore(next, old *plan.Plan) bool {
	for key := range next.Limits {
		if old.Limits[key] == nil {
			return true
		}
	}
	before := ruled(old)
	for resource, kinds := range ruled(next) {
		if kinds&^before[resource] != 0 {
			return true
		}
	}
	return leastMemory(next) < leastMemory(old)
}

// leastMemory is the lowest amount of any rule on memory, or 0 if one looks at swap or at a sum.
func leastMemory(p *plan.Plan) uint64 {
	least := uint64(math.MaxInt64)
	for key, limits := range p.Limits {
		resource := rctl.Resource(key.Resource)
		if resource != rctl.MemoryUse && resource != rctl.SwapUse {
			continue
		}
		for _, limit := range limits {
			if resource == rctl.SwapUse || limit.Per != account.AccountKindPROCESS {
				return 0
			}
			least = min(least, limit.Amount)
		}
	}
	return least
}

// These are EXEMPTS and LOOKS_WIDER of bpf/account/maps.h.
const hasExemptions, looksWider = 1, 1 << 5

// ruled is settings.ruled.
func ruled(p *plan.Plan) (kinds [plan.Rlimits + 1]uint8) {
	for key := range p.Limits {
		// A jail's name, which comes next, counts as a jail.
		kinds[key.Resource] |= 1 << min(key.Subject.Kind, account.AccountKindJAIL)
	}
	for rule := range p.IDs {
		if kind := rule.Subject.Kind; rule.Per != rctl.Process && rule.Per != kind && (kind != rctl.LoginClass || rule.Per != rctl.User) && kinds[rule.Resource] != 0 {
			kinds[rule.Resource] |= looksWider
		}
	}
	for key := range p.Exemptions {
		if kinds[key.Resource] != 0 {
			kinds[key.Resource] |= hasExemptions
		}
	}
	return kinds
}
