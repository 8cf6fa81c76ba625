package kernel

import (
	"maps"

	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/internal/pins"
)

// ForkRaceRounds bounds the repeats of a change that children may have missed by being forked
// in the middle of it.
const ForkRaceRounds = 5

// InheritanceOf returns the zero value for a process that has no rule set and no saved rlimits.
func (k *Objects) InheritanceOf(id ProcessID) Inheritance {
	inherited, _ := Lookup[Inheritance](k.Maps.Heritage, id)
	return inherited
}

func (k *Objects) AssignRuleSet(id ProcessID, set uint32) error {
	inherited := k.InheritanceOf(id)
	inherited.RuleSet = set
	return k.StoreInheritance(id, &inherited)
}

// StoreInheritance records a process's rule set and saved rlimits, which the kernel copies at fork.
func (k *Objects) StoreInheritance(id ProcessID, inherited *Inheritance) error {
	if inherited.RuleSet == 0 && inherited.Saved == 0 {
		return Remove(k.Maps.Heritage, id)
	}
	return k.Maps.Heritage.Put(&id, inherited)
}

// DropDeadInheritances removes entries that were written just as their process ended.
func (k *Objects) DropDeadInheritances() (err error) {
	dead := map[ProcessID]bool{}
	for id, inherited := range pins.Entries[ProcessID, Inheritance](k.Maps.Heritage, &err) {
		dead[id] = true
		k.LastRuleSet = max(k.LastRuleSet, inherited.RuleSet)
	}
	if len(dead) == 0 {
		return err
	}
	counted := map[uint32]bool{}
	for _, process := range pins.Entries[uint64, account.AccountProcess](k.Maps.Processes, &err) {
		delete(dead, IDOf(&process.Sample.Identity))
		counted[process.Sample.Identity.Pid] = true
	}
	if err != nil {
		return err
	}
	// A child whose birth the kernel skipped has no entry until the next pass.
	maps.DeleteFunc(dead, func(id ProcessID, _ bool) bool { return !counted[id.Pid] && unix.Kill(int(id.Pid), 0) == nil })
	return RemoveMissing(k.Maps.Heritage, dead, nil)
}
