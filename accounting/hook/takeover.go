package hook

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf/link"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// TakeOver reads the previous daemon's rules from the pins, and starts the counting. They stay in force until
// the first Install. Process rules are kept nowhere else: like processes, pins last until the machine stops.
func (k *Kernel) TakeOver(mayKeep func(rctl.Rule) bool) error {
	p, err := k.readPlan()
	if err != nil {
		return err
	}
	for id, rules := range p.Sets {
		if p.Sets[id] = slices.DeleteFunc(rules, func(rule rctl.Rule) bool { return rule.Subject.Kind != rctl.Process || !mayKeep(rule) }); len(p.Sets[id]) == 0 {
			delete(p.Sets, id)
		}
		k.lastRuleSet = max(k.lastRuleSet, id)
	}
	k.plan.Store(p)
	k.mayHaveLowered = slices.Contains(k.programs.Reused, account.AccountMapHeritage)
	for uid := range pins.Entries[uint32, bool](k.maps.NamedUsers, &err) {
		k.namedUsers[uid] = true
	}
	for pod, namespace := range pins.Entries[uint32, uint32](k.maps.PodNamespaces, &err) {
		k.podNamespaces[pod] = *namespace
	}
	if err := errors.Join(err, k.openClass(plan.DefaultClass), k.forgiveInheritedDebts()); err != nil {
		return err
	}
	for group := range plan.PermanentHooks.Groups() {
		if err := k.programs.attach(group); group == plan.CoreHooks && err != nil {
			return err
		} else if err != nil {
			k.programs.refuse(group, err)
		}
	}
	k.settings.SeesReaping = k.programs.attached&plan.ReapHooks != 0
	if k.tasks, err = link.AttachIter(link.IterOptions{Program: k.programs.Programs[account.AccountProgPass]}); err != nil {
		return fmt.Errorf("attach the task iterator: %w", err)
	}
	return k.saveSettings()
}

func (k *Kernel) readPlan() (p *plan.Plan, err error) {
	p = plan.Build(plan.Rules{Sets: map[uint32][]rctl.Rule{}}, &plan.Host{})
	p.Inherited = true
	for id, entry := range pins.Entries[uint32, account.AccountRule](k.maps.Rules, &err) {
		var rule rctl.Rule
		// One whose text was cut short gets a new id.
		if rule.UnmarshalText([]byte(pins.Text(entry.Text[:]))) == nil && entry.Text[len(entry.Text)-2] == 0 {
			if p.IDs[rule] = id; rule.Subject.Kind != rctl.Process {
				p.List = append(p.List, rule)
			}
		}
		p.ByID[id] = rule
	}
	for key, list := range pins.Entries[plan.LimitKey, account.AccountLimitList](k.maps.Limits, &err) {
		p.Limits[key] = slices.Clone(list.Limits[:list.Count])
		for _, limit := range p.Limits[key] {
			if key.Subject.Kind == account.AccountKindPROCESS {
				p.Sets[key.Subject.Id] = append(p.Sets[key.Subject.Id], p.ByID[limit.Rule])
			}
		}
	}
	for gid, entry := range pins.Entries[uint32, account.AccountName](k.maps.NamedClasses, &err) {
		p.Classes[gid] = pins.Text(entry.Name[:])
	}
	for id, entry := range pins.Entries[uint32, account.AccountName](k.maps.NamedJails, &err) {
		p.Jails[id] = pins.Text(entry.Name[:])
	}
	for key := range pins.Entries[plan.LimitKey, bool](k.maps.Exemptions, &err) {
		subject := p.NameOf(key.Subject)
		p.Exemptions[key] = rctl.Rule{Subject: subject, Resource: rctl.Resource(key.Resource), Action: rctl.Exempt, Per: subject.Kind}
		p.List = append(p.List, p.Exemptions[key])
	}
	slices.SortFunc(p.List, func(a, b rctl.Rule) int { return strings.Compare(a.String(), b.String()) })
	return p, err
}

// CountRunning takes on, the first time, what was there before the hooks. Totals are wrong until then.
func (k *Kernel) CountRunning() {
	k.Failures.Note(FailedScan, k.locked(func() (err error) {
		if !k.counted {
			err = errors.Join(k.countObjects(), k.countForQuotas(), k.dropDeadLimits())
			k.counted = err == nil
		}
		return err
	}))
}
