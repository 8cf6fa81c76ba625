package systemd

import (
	"maps"
	"math"
	"slices"
	"syscall"

	"corral/rules"
	"corral/rules/rctl"
)

// Ceiling is a limit of cgconfig.conf that a user's budget or a bounded unit has.
type Ceiling struct {
	// Rule says the same in rctl's words.
	Rule rctl.Rule
	// Setting is the cgroups' file, and Source the rule of cgrules.conf that gives it.
	Setting, Source string
	UID             uint32
	Cgroups         []string
	// Usage is in the unit of the Rule.
	Usage float64

	knob knob
}

var asRules = map[string]rctl.Rule{
	"CPUQuota": {Resource: rctl.PCPU, Action: rctl.Deny}, "TasksMax": {Resource: rctl.NThr, Action: rctl.Deny},
	"MemoryHigh": {Resource: rctl.MemoryUse, Action: rctl.Deny}, "MemorySwapMax": {Resource: rctl.SwapUse, Action: rctl.Deny},
	"MemoryMax":          {Resource: rctl.MemoryUse, Action: rctl.SignalAction(syscall.SIGKILL)},
	"IOReadBandwidthMax": {Resource: rctl.ReadBPS, Action: rctl.Throttle}, "IOWriteBandwidthMax": {Resource: rctl.WriteBPS, Action: rctl.Throttle},
	"IOReadIOPSMax": {Resource: rctl.ReadIOPS, Action: rctl.Throttle}, "IOWriteIOPSMax": {Resource: rctl.WriteIOPS, Action: rctl.Throttle},
}

func (d knob) inRuleUnits(amount float64) float64 {
	if d.kind == quota {
		return amount * 100 / microseconds
	}
	return amount
}

func ceilingsOf(l limits, subject rctl.Subject, from *rules.Rule, uid uint32, cgroups []string) (found []Ceiling) {
	for _, p := range knownProperties {
		for _, entry := range slices.Sorted(maps.Keys(l[p])) {
			if rule, has := asRules[p.name]; has {
				d := knob{p, entry}
				rule.Subject, rule.Per, rule.Amount = subject, subject.Kind, uint64(math.Ceil(d.inRuleUnits(float64(l[p][entry]))))
				found = append(found, Ceiling{Rule: rule, Setting: p.file, Source: from.FileLine(), UID: uid, Cgroups: cgroups, knob: d})
			}
		}
	}
	return found
}

// ceilings leaves out their usage, and unless asked the users who run nothing.
func (k *Keeper) ceilings(ofIdleUser func(uid uint32) bool) (found []Ceiling) {
	users := map[uint32]*member{}
	for _, m := range k.budgets.all(func(m *member) bool { return m.rule != nil && (m.id != 0 || ofIdleUser(m.uid)) }) {
		users[m.uid] = m
	}
	for _, uid := range slices.Sorted(maps.Keys(users)) {
		found = append(found, ceilingsOf(users[uid].template, rctl.Subject{Kind: rctl.User, ID: uid}, users[uid].rule, uid, k.CgroupsOf(Budget{ID: uid}))...)
	}
	k.bounds.mu.Lock()
	defer k.bounds.mu.Unlock()
	for _, target := range slices.Sorted(maps.Keys(k.bounds.claims)) {
		for _, c := range k.bounds.claims[target] {
			found = append(found, ceilingsOf(c.ceilings, rctl.Subject{Kind: rctl.Jail, Name: target}, c.rule, c.uid, []string{c.top})...)
		}
	}
	return slices.DeleteFunc(found, func(c Ceiling) bool { return len(c.Cgroups) == 0 })
}

// Ceilings returns those that are wanted, of the users who run something and of that one.
func (k *Keeper) Ceilings(uid uint32, wanted func(Ceiling) bool) []Ceiling {
	if k.Host() == nil || k.DryRun {
		return nil
	}
	found := slices.DeleteFunc(k.ceilings(func(idle uint32) bool { return idle == uid }), func(c Ceiling) bool { return !wanted(c) })
	for i := range found {
		found[i].Usage = k.hits.usageOf(k.Host().unified, found[i])
	}
	return found
}

// Cgroups returns the running units that are part of a budget or are bounded.
func (k *Keeper) Cgroups() (cgroups []string) {
	if k.Host() == nil || k.DryRun {
		return nil
	}
	for _, m := range k.budgets.all(func(m *member) bool { return m.id != 0 }) {
		cgroups = append(cgroups, m.cgroup)
	}
	for _, c := range k.ceilings(func(uint32) bool { return false }) {
		if c.Rule.Subject.Kind == rctl.Jail {
			cgroups = append(cgroups, c.Cgroups...)
		}
	}
	slices.Sort(cgroups)
	return slices.Compact(cgroups)
}
