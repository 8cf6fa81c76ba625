package hook

import (
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// forkTime lets a fork that has copied the old rlimits finish, and so show up in the next round.
const forkTime = 10 * time.Millisecond

// MaySetRlimits reports whether the daemon can lower another user's rlimits and raise them again.
var MaySetRlimits = sync.OnceValue(func() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_RESOURCE) != 0
})

// setsRlimits leaves alone those of the previous daemon until there is a plan for them.
func (k *Kernel) setsRlimits() bool {
	return !k.Plan().Inherited && MaySetRlimits() && !k.options.DryRun
}

// SetRlimits gives a process the rlimits that it should have.
func (k *Kernel) SetRlimits(id *Identity) {
	_ = k.locked(func() error {
		// Before its owner is read, so that a later change of that is not taken for settled.
		record, _ := lookup[account.AccountProcess](k.maps.Processes, id.Key)
		if process, alive := k.LiveProcess(id); alive && k.setsRlimits() {
			k.applyCeilings(id, k.ceilingsOf(process, k.Finder(), nil))
			// Without this its children only ask again.
			_ = k.maps.RlimitsSet.Put(id.Pid, record.UnshapedUntilNs)
		}
		return nil
	})
}

// SetAllRlimits gives every process the rlimits that it should have, which may be its own again.
func (k *Kernel) SetAllRlimits() error { return k.locked(k.setAllRlimits) }

func (k *Kernel) setAllRlimits() error {
	if err := k.set(account.AccountVarHeadroomAnnounced, false); err != nil {
		return err
	}
	wanted := k.settings.Ruled[plan.Rlimits] != 0
	if !k.setsRlimits() || !wanted && !k.mayHaveLowered {
		return nil
	}
	k.mayHaveLowered = true
	for range ForkRaceRounds {
		clamped, changed, err := k.setRlimitsOnce(wanted)
		if err != nil || !changed && wanted {
			return err
		}
		if !changed {
			k.mayHaveLowered = false
			return k.forgetRlimits(clamped)
		}
		time.Sleep(forkTime)
	}
	return nil
}

func (k *Kernel) setRlimitsOnce(wanted bool) (clamped map[ProcessID]bool, changed bool, err error) {
	clamped = map[ProcessID]bool{}
	for id, limits := range pins.Entries[ProcessID, processLimits](k.maps.Heritage, &err) {
		if limits.Saved != 0 {
			clamped[id] = true
		}
	}
	if err != nil || len(clamped) == 0 && !wanted {
		return nil, false, err
	}
	p, finder, locked := k.Plan(), k.Finder(), lockedSums{}
	visit := func(process *Sample) {
		if ceilings := k.ceilingsOf(process, finder, locked); ceilings != noCeilings || clamped[process.Identity.ID()] {
			changed = k.applyCeilings(&process.Identity, ceilings) || changed
		}
	}
	// The ceilings of those who share an amount of locked memory have to wait for the sums.
	isShared := func(c plan.Cover) bool { return p.LowersRlimit(c.Rule) && c.Rule.Per != rctl.Process }
	var sharers []Sample
	err = k.pass(func(process *Sample) {
		locked.add(process, finder)
		if k.settings.Ruled[rctl.MemoryLocked] != 0 && slices.ContainsFunc(p.Covers(finder.Of(process), rctl.MemoryLocked), isShared) {
			sharers = append(sharers, *process)
		} else {
			visit(process)
		}
	})
	for i := 0; err == nil && i < len(sharers); i++ {
		visit(&sharers[i])
	}
	return clamped, changed, err
}

func (k *Kernel) forgetRlimits(clamped map[ProcessID]bool) (err error) {
	for id := range clamped {
		err = errors.Join(err, k.storeLimits(id, &processLimits{RuleSet: k.RuleSetOf(id)}))
	}
	return errors.Join(err, k.dropDeadLimits())
}

// applyCeilings reports whether it changed any rlimit.
func (k *Kernel) applyCeilings(process *Identity, wanted ceilings) (changed bool) {
	target, err := k.OpenProcess(process)
	if id := process.ID(); err == nil {
		defer target.Close()
		changed, err = target.clampRlimits(k.limitsOf(id), wanted, func(next *processLimits) error {
			if err := k.storeLimits(id, next); err != nil || k.IsAlive(process) {
				return err
			}
			return k.Forget(id)
		})
	}
	k.Failures.Note(FailedRlimit, err)
	return changed
}
