package hook

import (
	"cmp"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
)

// The map "heritage" has each process's rule set and saved rlimits, which the kernel copies at fork.

// ForkRaceRounds bounds the repeats of a change that children may have missed by being forked
// in the middle of it.
const ForkRaceRounds = 5

func (k *Kernel) limitsOf(id ProcessID) processLimits {
	limits, _ := lookup[processLimits](k.maps.Heritage, id)
	return limits
}

func (k *Kernel) storeLimits(id ProcessID, limits *processLimits) error {
	if limits.RuleSet == 0 && limits.Saved == 0 {
		return remove(k.maps.Heritage, id)
	}
	return k.maps.Heritage.Put(&id, limits)
}

// NewRuleSet returns a number that no process has.
func (k *Kernel) NewRuleSet() uint32 {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.lastRuleSet++
	return k.lastRuleSet
}

// RuleSetOf returns 0 for a process that has none.
func (k *Kernel) RuleSetOf(id ProcessID) uint32 { return k.limitsOf(id).RuleSet }

// Assign gives a process a rule set, or with 0 none.
func (k *Kernel) Assign(id ProcessID, set uint32) error {
	return k.locked(func() error {
		limits := k.limitsOf(id)
		limits.RuleSet = set
		return k.storeLimits(id, &limits)
	})
}

// Forget drops what was stored for a process after its exit had removed that.
func (k *Kernel) Forget(id ProcessID) error { return remove(k.maps.Heritage, id) }

// Assignment is a process that has a rule set.
type Assignment struct {
	Process ProcessID
	Set     uint32
}

// Assignments returns the processes that have one of the plan's sets, oldest first.
func (k *Kernel) Assignments(p *plan.Plan) (assignments []Assignment, err error) {
	if len(p.Sets) == 0 {
		return nil, nil
	}
	for id, limits := range pins.Entries[ProcessID, processLimits](k.maps.Heritage, &err) {
		if p.Sets[limits.RuleSet] != nil {
			assignments = append(assignments, Assignment{id, limits.RuleSet})
		}
	}
	slices.SortFunc(assignments, func(a, b Assignment) int { return cmp.Compare(a.Process.StartNs, b.Process.StartNs) })
	return assignments, err
}

// dropDeadLimits removes entries that were written just as their process ended.
func (k *Kernel) dropDeadLimits() (err error) {
	dead := map[ProcessID]bool{}
	for id, limits := range pins.Entries[ProcessID, processLimits](k.maps.Heritage, &err) {
		dead[id] = true
		k.lastRuleSet = max(k.lastRuleSet, limits.RuleSet)
	}
	if len(dead) == 0 {
		return err
	}
	counted := map[uint32]bool{}
	for _, process := range pins.Entries[uint64, account.AccountProcess](k.maps.Processes, &err) {
		delete(dead, process.Sample.Identity.ID())
		counted[process.Sample.Identity.Pid] = true
	}
	if err != nil {
		return err
	}
	// A child whose birth the kernel skipped has no entry until the next pass.
	maps.DeleteFunc(dead, func(id ProcessID, _ bool) bool { return !counted[id.Pid] && unix.Kill(int(id.Pid), 0) == nil })
	return removeMissing(k.maps.Heritage, dead, nil)
}
