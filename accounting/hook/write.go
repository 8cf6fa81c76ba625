package hook

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// write makes the maps say what a plan says. Each subject's rules on one resource change in one step,
// and a rule that stays is never absent.
func (k *Kernel) write(next *plan.Plan) error {
	old := k.Plan()
	// Every plan stays within half of these, so that any two fit side by side.
	err := k.programs.Reserve(map[string]int{account.AccountMapRules: 2 * len(next.ByID), account.AccountMapLimits: 2 * len(next.Limits)})
	k.maps.Rules, k.maps.Limits = k.programs.Map(account.AccountMapRules), k.programs.Map(account.AccountMapLimits)
	if err != nil {
		return err
	}
	// Until the end, events may name the rules of either plan, and the maps may hold either's entries.
	decoding := *next
	decoding.ByID = merged(old.ByID, next.ByID)
	k.plan.Store(&decoding)
	both := decoding
	both.Limits, both.Exemptions = maps.Clone(old.Limits), merged(old.Exemptions, next.Exemptions)
	both.Classes, both.Jails, both.Ranges = merged(old.Classes, next.Classes), merged(old.Jails, next.Jails), slices.Concat(old.Ranges, next.Ranges)
	if err := k.writeDifferences(old, next, &both); err != nil {
		k.plan.Store(&both)
		return err
	}
	k.plan.Store(next)
	return k.spareUncovered()
}

func merged[K comparable, V any](old, next map[K]V) map[K]V {
	both := maps.Clone(old)
	maps.Copy(both, next)
	return both
}

func (k *Kernel) writeDifferences(old, next, both *plan.Plan) error {
	for id, rule := range next.ByID {
		if !old.Has(id) {
			var entry account.AccountRule
			pins.FillTerminatedText(entry.Text[:], rule.String())
			if err := k.maps.Rules.Put(id, &entry); err != nil {
				return fmt.Errorf("store %v: %w", rule, err)
			}
		}
	}
	for gid := range next.Classes {
		if err := k.openClass(gid); err != nil {
			return err
		}
	}
	err := errors.Join(writeNames(k.maps.NamedClasses, old.Classes, next.Classes), writeNames(k.maps.NamedJails, old.Jails, next.Jails))
	if err == nil {
		err = errors.Join(k.writeUsers(old, next), k.writeRanges(next))
	}
	if err != nil {
		return err
	}
	// Exemptions come before the rules that they lift, and go after them.
	for key, rule := range next.Exemptions {
		if err := k.maps.Exemptions.Put(&key, true); err != nil {
			return fmt.Errorf("store %v: %w", rule, err)
		}
	}
	nextRuled := ruled(next)
	for resource, kinds := range nextRuled {
		k.settings.Ruled[resource] |= kinds & hasExemptions
	}
	if err := k.saveSettings(); err != nil {
		return err
	}
	if len(next.Exemptions) > 0 && len(next.Classes) > 0 && !maps.Equal(old.Classes, next.Classes) {
		k.settings.HasClasses = true
		if err := errors.Join(k.saveSettings(), k.writeMembers(both)); err != nil {
			return err
		}
	}
	for key, limits := range next.Limits {
		if slices.Equal(limits, old.Limits[key]) {
			continue
		}
		var list account.AccountLimitList
		if list.Count = uint32(copy(list.Limits[:], limits)); len(limits) > plan.MaxLimits {
			k.Failures.Note(FailedBinding, fmt.Errorf("more than %d rules meet in one subject; %v does not apply", plan.MaxLimits, next.ByID[limits[plan.MaxLimits].Rule]))
		}
		if err := k.maps.Limits.Put(&key, &list); err != nil {
			return fmt.Errorf("store %v: %w", next.ByID[limits[0].Rule], err)
		}
		both.Limits[key] = limits
	}
	if err := errors.Join(k.writeJailNames(next), removeMissing(k.maps.Limits, old.Limits, next.Limits)); err != nil {
		return err
	}
	k.settings.Ruled, k.settings.HasClasses, k.settings.HasJails = nextRuled, len(next.Classes) > 0, next.HasJails()
	err = errors.Join(k.saveSettings(), removeMissing(k.maps.Exemptions, old.Exemptions, next.Exemptions), removeMissing(k.maps.Rules, old.ByID, next.ByID))
	if len(both.Classes) > 0 {
		err = errors.Join(err, k.writeMembers(next))
	}
	return err
}

// openClass makes the account of a class, unless it has one.
func (k *Kernel) openClass(gid uint32) error {
	err := k.maps.Accounts.Update(plan.SubjectOf(rctl.LoginClass, gid), Account{}, ebpf.UpdateNoExist)
	if err != nil && !errors.Is(err, ebpf.ErrKeyExist) {
		return fmt.Errorf("make the account of a login class: %w", err)
	}
	return nil
}

func writeNames(m *ebpf.Map, old, next map[uint32]string) error {
	for id, name := range next {
		if old[id] != name {
			var entry account.AccountName
			pins.FillTerminatedText(entry.Name[:], name)
			if err := m.Put(id, &entry); err != nil {
				return fmt.Errorf("store the name %s: %w", name, err)
			}
		}
	}
	return removeMissing(m, old, next)
}

// writeUsers tells the kernel which uids have rules of their own, and so stand for nobody else.
func (k *Kernel) writeUsers(old, next *plan.Plan) error {
	named := map[uint32]bool{}
	for subject := range next.Subjects {
		if subject.Kind == rctl.User {
			// One that does not fit is charged to its container's owner, if it is in one.
			named[subject.ID] = k.namedUsers[subject.ID] || k.maps.NamedUsers.Put(subject.ID, true) == nil
		}
	}
	err := removeMissing(k.maps.NamedUsers, k.namedUsers, named)
	if !old.Inherited && !maps.Equal(k.namedUsers, named) {
		k.options.AskPass()
	}
	k.namedUsers = named
	return err
}

// writeRanges lets the kernel find the ranges of a user whom it has never seen.
func (k *Kernel) writeRanges(p *plan.Plan) error {
	var all account.AccountUidRanges
	for i, r := range p.Ranges[:min(len(p.Ranges), plan.MaxRanges)] {
		entry := &all.Ranges[i]
		entry.First, entry.Last, entry.Class = r.First, r.Last, r.Class
		all.Count++
	}
	return k.maps.UidRanges.Put(uint32(0), &all)
}

// writeJailNames comes after their limits. What the plan has seen of the new jails is new no longer.
func (k *Kernel) writeJailNames(next *plan.Plan) (err error) {
	keyOf := func(name plan.JailName) *account.AccountJailName {
		key := account.AccountJailName{Bits: uint32(8 * len(name)), Space: name[0]}
		pins.FillTerminatedText(key.Text[:], string(name[1:]))
		return &key
	}
	for name, id := range next.JailNames {
		if k.jailNames[name] != id {
			k.jailNames[name], err = id, errors.Join(err, k.maps.JailNames.Put(keyOf(name), id))
		}
	}
	for name := range k.jailNames {
		if next.JailNames[name] == 0 {
			delete(k.jailNames, name)
			err = errors.Join(err, remove(k.maps.JailNames, *keyOf(name)))
		}
	}
	seen := map[uint32]bool{}
	for id := range pins.Entries[uint32, account.AccountNewJail](k.maps.NewJails, &err) {
		if next.Paths[id] != "" || len(next.JailNames) == 0 {
			seen[id] = true
		}
	}
	return errors.Join(err, removeMissing(k.maps.NewJails, seen, nil))
}
