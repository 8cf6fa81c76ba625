package table

import (
	"maps"
	"slices"
	"strings"

	"corral/accounting/internal/kernel"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Recover reads the previous daemon's table from the pins. Process rules are kept nowhere
// else: like processes, pins last until the machine stops.
func (f *InForce) Recover(mayKeep func(rctl.Rule) bool) (sets RuleSets, err error) {
	t, sets := New(), RuleSets{}
	for id, entry := range pins.Entries[uint32, account.AccountRule](f.kernel.Maps.Rules, &err) {
		var rule rctl.Rule
		// One whose text was cut short gets a new id.
		if rule.UnmarshalText([]byte(pins.Text(entry.Text[:]))) == nil && entry.Text[len(entry.Text)-2] == 0 {
			t.IDs[rule] = id
		}
		t.Rules[id] = rule
	}
	for key, list := range pins.Entries[kernel.LimitKey, account.AccountLimitList](f.kernel.Maps.Limits, &err) {
		t.Limits[key] = slices.Clone(list.Limits[:list.Count])
		if key.Subject.Kind == account.AccountKindPROCESS {
			id := key.Subject.Id
			f.kernel.LastRuleSet = max(f.kernel.LastRuleSet, id)
			for _, limit := range t.Limits[key] {
				if rule := t.Rules[limit.Rule]; rule.Subject.Kind == rctl.Process && mayKeep(rule) {
					sets[id] = RuleSet{Rules: append(sets[id].Rules, rule)}
				}
			}
		}
	}
	for gid, entry := range pins.Entries[uint32, account.AccountName](f.kernel.Maps.NamedClasses, &err) {
		t.Classes[gid] = pins.Text(entry.Name[:])
		f.classes.Remember(t.Classes[gid], gid)
	}
	for id, entry := range pins.Entries[uint32, account.AccountName](f.kernel.Maps.NamedJails, &err) {
		t.Jails[id] = pins.Text(entry.Name[:])
	}
	f.current.Store(t)
	for key := range pins.Entries[kernel.LimitKey, bool](f.kernel.Maps.Exemptions, &err) {
		subject := f.NameOf(key.Subject)
		t.Exemptions[key] = rctl.Rule{Subject: subject, Resource: rctl.Resource(key.Resource), Action: rctl.Exempt, Per: subject.Kind}
	}
	return sets, err
}

// Inherited returns the rules of users, classes and jails that the previous daemon left in the
// kernel. After the first change of rules there are none.
func (f *InForce) Inherited() []rctl.Rule {
	if f.Installed {
		return nil
	}
	t := f.Load()
	rules := slices.Concat(slices.Collect(maps.Keys(t.IDs)), slices.Collect(maps.Values(t.Exemptions)))
	slices.SortFunc(rules, func(a, b rctl.Rule) int { return strings.Compare(a.String(), b.String()) })
	return slices.DeleteFunc(rules, func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Process })
}
