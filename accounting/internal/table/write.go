package table

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Write makes the kernel's maps say what a table says. Each subject's rules on one resource change
// in one step, and a rule that stays is never absent.
func (f *InForce) Write(next *Table) error {
	old := f.Load()
	if next.CoversMore(old) {
		if err := f.kernel.CatchUp(); err != nil {
			return err
		}
	}
	if err := f.kernel.MakeRoom(len(next.Rules), len(next.Limits)); err != nil {
		return err
	}
	// Until the end, events may name the rules of either table, and the maps may hold either's entries.
	both := *next
	both.Rules, both.Limits = merged(old.Rules, next.Rules), maps.Clone(old.Limits)
	both.Classes, both.Jails = merged(old.Classes, next.Classes), merged(old.Jails, next.Jails)
	both.Ranges = slices.Concat(old.Ranges, next.Ranges)
	both.Exemptions = merged(old.Exemptions, next.Exemptions)
	err := f.writeDifferences(old, next, &both)
	if err != nil {
		partial := both
		f.current.Store(&partial)
		return err
	}
	f.current.Store(next)
	f.kernel.LeastMemory = next.leastMemory()
	return f.kernel.SpareUncovered()
}

func (f *InForce) writeDifferences(old, next, both *Table) (err error) {
	decoding := *next
	decoding.Rules = both.Rules
	f.current.Store(&decoding)
	for id, rule := range next.Rules {
		if !old.Has(id) {
			var entry account.AccountRule
			pins.FillTerminatedText(entry.Text[:], rule.String())
			if err := f.kernel.Maps.Rules.Put(id, &entry); err != nil {
				return fmt.Errorf("store %v: %w", rule, err)
			}
		}
	}
	for gid := range next.Classes {
		if err := f.kernel.OpenClass(gid); err != nil {
			return err
		}
	}
	if err := errors.Join(writeNames(f.kernel.Maps.NamedClasses, old.Classes, next.Classes), writeNames(f.kernel.Maps.NamedJails, old.Jails, next.Jails)); err != nil {
		return err
	}
	if err := errors.Join(f.writeUsers(next), f.writeRanges(next)); err != nil {
		return err
	}
	// Exemptions come before the rules that they lift, and go after them.
	for key, rule := range next.Exemptions {
		if err := f.kernel.Maps.Exemptions.Put(&key, true); err != nil {
			return fmt.Errorf("store %v: %w", rule, err)
		}
	}
	for resource, kinds := range next.Ruled() {
		f.kernel.Settings.Ruled[resource] |= kinds & hasExemptions
	}
	if err := f.kernel.SaveSettings(); err != nil {
		return err
	}
	if len(next.Exemptions) > 0 && len(next.Classes) > 0 && !maps.Equal(old.Classes, next.Classes) {
		f.kernel.Settings.HasClasses = true
		if err := errors.Join(f.kernel.SaveSettings(), f.writeMembers(both)); err != nil {
			return err
		}
	}
	for key, limits := range next.Limits {
		if slices.Equal(limits, old.Limits[key]) {
			continue
		}
		var list account.AccountLimitList
		if list.Count = uint32(copy(list.Limits[:], limits)); len(limits) > kernel.MaxLimits {
			f.failures.Note(failures.Binding, fmt.Errorf("more than %d rules meet in one subject; %v does not apply", kernel.MaxLimits, next.Rules[limits[kernel.MaxLimits].Rule]))
		}
		if err := f.kernel.Maps.Limits.Put(&key, &list); err != nil {
			return fmt.Errorf("store %v: %w", next.Rules[limits[0].Rule], err)
		}
		both.Limits[key] = limits
	}
	if err := kernel.RemoveMissing(f.kernel.Maps.Limits, old.Limits, next.Limits); err != nil {
		return err
	}
	f.kernel.Settings.Ruled, f.kernel.Settings.HasClasses = next.Ruled(), len(next.Classes) > 0
	f.kernel.Settings.HasJails = next.Any(func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Jail })
	err = errors.Join(f.kernel.SaveSettings(), kernel.RemoveMissing(f.kernel.Maps.Exemptions, old.Exemptions, next.Exemptions), kernel.RemoveMissing(f.kernel.Maps.Rules, old.Rules, next.Rules))
	if len(both.Classes) > 0 {
		err = errors.Join(err, f.writeMembers(next))
	}
	return err
}

// writeUsers tells the kernel which uids have rules of their own, and so stand for nobody else.
func (f *InForce) writeUsers(t *Table) (err error) {
	if f.namedUsers == nil {
		f.namedUsers = map[uint32]bool{}
		for uid := range pins.Entries[uint32, bool](f.kernel.Maps.NamedUsers, &err) {
			f.namedUsers[uid] = true
		}
	}
	named := map[uint32]bool{}
	for subject := range t.Subjects {
		if subject.Kind == rctl.User {
			// One that does not fit is charged to its container's owner, if it is in one.
			named[subject.ID] = f.namedUsers[subject.ID] || f.kernel.Maps.NamedUsers.Put(subject.ID, true) == nil
		}
	}
	err = errors.Join(err, kernel.RemoveMissing(f.kernel.Maps.NamedUsers, f.namedUsers, named))
	if f.Installed && !maps.Equal(f.namedUsers, named) {
		f.askPass()
	}
	f.namedUsers = named
	return err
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
	return kernel.RemoveMissing(m, old, next)
}

func merged[K comparable, V any](old, next map[K]V) map[K]V {
	both := maps.Clone(old)
	maps.Copy(both, next)
	return both
}

// DropDeadMeters forgives the debts under rules that are gone.
func (f *InForce) DropDeadMeters(t *Table) (err error) {
	for key := range pins.Entries[account.AccountMeterKey, account.AccountMeter](f.kernel.Maps.Meters, &err) {
		if !t.Has(key.Rule) {
			err = errors.Join(err, kernel.Remove(f.kernel.Maps.Meters, key))
		}
	}
	return err
}
