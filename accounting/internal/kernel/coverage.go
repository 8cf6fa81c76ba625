package kernel

import (
	"errors"
	"math/rand/v2"
	"os"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
	"corral/internal/pins"
)

// The kernel keeps current only the totals that a rule looks at: see bpf/account/coverage.c and
// batches.c. So before more processes come under a rule, it must cover everyone for one pass.

// cgroupsMatter is CGROUPS_MATTER of coverage.c.
const cgroupsMatter = 2

// CoverEveryone reports whether the kernel had been sparing anyone, and so needs a pass.
func (k *Objects) CoverEveryone() (wasSparing bool, err error) {
	wasSparing, k.sparing = k.sparing, false
	return wasSparing, k.spare(0, 0)
}

// SpareUncovered makes the kernel work out anew whom the rules cover.
func (k *Objects) SpareUncovered() error {
	h := k.Hooks
	// All batches together hide at most a sixteenth of the map from the quotas.
	limit := min(32, h.Maps[account.AccountMapProcesses].MaxEntries()/h.Maps[account.AccountMapBatches].MaxEntries()/8)
	if err := h.Variables[account.AccountVarBatchTaskLimit].Set(int64(limit)); err != nil {
		return err
	}
	epoch := rand.Uint64()&^cgroupsMatter | 1
	if k.Settings.HasJails {
		epoch |= cgroupsMatter
	}
	k.sparing = true
	return k.spare(epoch, negligiblePages(k.LeastMemory))
}

func (k *Objects) spare(epoch uint64, negligiblePages int64) error {
	variables := k.Hooks.Variables
	return errors.Join(variables[account.AccountVarNegligiblePages].Set(negligiblePages), variables[account.AccountVarRulesEpoch].Set(epoch))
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

// CatchUp makes every total exact, until SpareUncovered.
func (k *Objects) CatchUp() error {
	if wasSparing, err := k.CoverEveryone(); err != nil || !wasSparing {
		return err
	}
	return k.RunPass(nil)
}

// FitMaps sizes the maps for this host, and for those that are pinned in dir.
func FitMaps(maps map[string]*ebpf.MapSpec, dir string) error {
	pins.FitMaps(maps, dir, 4, account.AccountMapProcesses, account.AccountMapThreads, account.AccountMapHeritage, account.AccountMapInherited)
	pins.FitMaps(maps, dir, 2, account.AccountMapAccounts, account.AccountMapMeters, account.AccountMapMembers)
	cpus, err := ebpf.PossibleCPU()
	maps[account.AccountMapBatches].MaxEntries = uint32(cpus) * uint32(account.AccountBatchLayoutBATCHES_PER_CPU)
	return err
}
