// Package rlimits holds processes to deny rules by their rlimits, for the calls that no hook can fail.
package rlimits

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/action"
	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/internal/pins"
)

// forkTime lets a fork that has copied the old rlimits finish, and so show up in the next round.
const forkTime = 10 * time.Millisecond

// Setter lowers rlimits and puts them back. Its methods need the kernel's lock.
type Setter struct {
	kernel   *kernel.Objects
	failures *failures.Counter
	table    *table.InForce
	dryRun   bool
	// MayHaveLowered is whether any process may have been given rlimits.
	MayHaveLowered bool
}

func New(k *kernel.Objects, inForce *table.InForce, dryRun bool) *Setter {
	return &Setter{
		kernel: k, failures: k.Failures, table: inForce, dryRun: dryRun,
		MayHaveLowered: slices.Contains(k.Hooks.Reused, account.AccountMapHeritage),
	}
}

func (rs *Setter) isEnabled() bool {
	return rs.table.Installed && kernel.MayChangeRlimits() && !rs.dryRun
}

// ApplyTo gives a process the rlimits that it should have.
func (rs *Setter) ApplyTo(id *kernel.Identity) {
	if process, alive := rs.kernel.LiveProcess(id); alive && rs.isEnabled() {
		rs.apply(id, rs.ceilingsOf(process, rs.table.SubjectFinder(), nil))
	}
}

// ApplyToAll gives every process the rlimits that it should have, which may be its own again.
func (rs *Setter) ApplyToAll() error {
	if err := rs.kernel.Hooks.Variables[account.AccountVarHeadroomAnnounced].Set(false); err != nil {
		return err
	}
	wanted := rs.kernel.Settings.Ruled[kernel.RlimitsResource] != 0
	if !rs.isEnabled() || !wanted && !rs.MayHaveLowered {
		return nil
	}
	rs.MayHaveLowered = true
	for range kernel.ForkRaceRounds {
		clamped, changed, err := rs.applyOnce()
		if err != nil {
			return err
		}
		if changed {
			time.Sleep(forkTime)
			continue
		}
		if !wanted {
			rs.MayHaveLowered = false
			return rs.forgetClamps(clamped)
		}
		break
	}
	return nil
}

func (rs *Setter) applyOnce() (clamped map[kernel.ProcessID]bool, changed bool, err error) {
	clamped = map[kernel.ProcessID]bool{}
	for id, inherited := range pins.Entries[kernel.ProcessID, kernel.Inheritance](rs.kernel.Maps.Heritage, &err) {
		if inherited.Saved != 0 {
			clamped[id] = true
		}
	}
	if err != nil || len(clamped) == 0 && rs.kernel.Settings.Ruled[kernel.RlimitsResource] == 0 {
		return nil, false, err
	}
	finder, locked := rs.table.SubjectFinder(), lockedSums{}
	visit := func(process *kernel.Sample) {
		if wanted := rs.ceilingsOf(process, finder, locked); wanted != noCeilings || clamped[kernel.IDOf(&process.Identity)] {
			changed = rs.apply(&process.Identity, wanted) || changed
		}
	}
	var sharers []kernel.Sample
	err = rs.kernel.RunPass(func(process *kernel.Sample) {
		if locked.add(process, finder); rs.sharesLocked(process, finder) {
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

func (rs *Setter) forgetClamps(clamped map[kernel.ProcessID]bool) (err error) {
	for id := range clamped {
		if inherited, exists := kernel.Lookup[kernel.Inheritance](rs.kernel.Maps.Heritage, id); exists {
			err = errors.Join(err, rs.kernel.StoreInheritance(id, &kernel.Inheritance{RuleSet: inherited.RuleSet}))
		}
	}
	return errors.Join(err, rs.kernel.DropDeadInheritances())
}

// apply reports whether it changed any rlimit.
func (rs *Setter) apply(process *kernel.Identity, wanted ceilings) bool {
	target, err := rs.kernel.Acquire(process)
	if err != nil {
		rs.failures.Note(failures.Rlimit, err)
		return false
	}
	defer target.Close()
	id := kernel.IDOf(process)
	inherited := rs.kernel.InheritanceOf(id)
	changed, err := clampRlimits(target, inherited, wanted, func(next *kernel.Inheritance) error {
		if err := rs.kernel.StoreInheritance(id, next); err != nil || rs.kernel.IsAlive(process) {
			return err
		}
		return kernel.Remove(rs.kernel.Maps.Heritage, id)
	})
	rs.failures.Note(failures.Rlimit, err)
	return changed
}

// clampRlimits saves before it sets: whatever a crash or a fork interrupts, a lowered rlimit has
// its record. For the same reason, taking a ceiling off leaves the record as it is.
func clampRlimits(target *action.Target, old kernel.Inheritance, wanted ceilings, save func(*kernel.Inheritance) error) (changed bool, err error) {
	next, changes := old, map[int]unix.Rlimit{}
	for i, r := range kernel.RlimitResources {
		clamp, saved := action.NoClamp, &next.Rlimits[i]
		if old.Saved&(1<<i) != 0 {
			clamp = action.Clamp{Soft: saved.Soft, Hard: saved.Hard, Ceiling: saved.Applied, CeilingBefore: saved.AppliedBefore}
		} else if wanted[i] == unix.RLIM_INFINITY {
			continue
		}
		current, err := target.Rlimit(r.Number)
		if err != nil {
			return false, err
		}
		clamp, limit := clamp.Replace(current, wanted[i])
		if limit != current {
			changes[r.Number] = limit
		}
		if wanted[i] != unix.RLIM_INFINITY {
			next.Saved |= 1 << i
			*saved = account.AccountSavedRlimit{Soft: clamp.Soft, Hard: clamp.Hard, Applied: clamp.Ceiling, AppliedBefore: clamp.CeilingBefore}
		}
	}
	if next != old {
		if err := save(&next); err != nil {
			return false, err
		}
	}
	for number, limit := range changes {
		failure := target.SetRlimit(number, limit)
		changed, err = changed || failure == nil, errors.Join(err, failure)
	}
	return changed, err
}
