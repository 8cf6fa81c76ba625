package accounting

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"corral/accounting/action"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// SetRules replaces the rules of users, classes and jails; if it fails, the old ones stay. The
// first call completes the takeover from the previous daemon.
func (e *Engine) SetRules(rules []rctl.Rule) error {
	if i := slices.IndexFunc(rules, func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Process }); i >= 0 {
		return rctl.Refuse(rctl.Invalid, "%v is a process rule", rules[i])
	}
	e.resolveClasses(rules, nssPatience)
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.install(slices.Clone(rules), e.ruleSets)
}

// install puts rules in force, and brings running processes into line with them.
func (e *Engine) install(rules []rctl.Rule, sets ruleSets) error {
	if e.closed {
		return errClosed
	}
	defer e.chores.ask(choreTidy)
	next := e.compile(rules, sets)
	wanted, err := e.admit(next)
	if err != nil {
		return err
	}
	old, wasAttached := e.table.Load(), maps.Clone(e.hooks.attached)
	if err = e.prepare(next, wanted); err == nil {
		err = e.write(next)
	}
	if err != nil {
		return errors.Join(err, e.write(old), e.dismantle(old, wasAttached))
	}
	e.rules, e.ruleSets, e.installed = rules, sets, true
	// Programs with maps of their own would miscount, and deny wrongly, while they are detached one by one.
	silenced := e.hooks.ZeroReplaced(account.AccountMapSettings)
	e.failures.note(failedBinding, errors.Join(silenced, e.hooks.Commit(), e.dismantle(next, wanted), e.review(old)))
	return nil
}

// admit checks a table, and returns the hooks that it needs.
func (e *Engine) admit(t *table) (map[*hookGroup]bool, error) {
	wanted := map[*hookGroup]bool{}
	for rule := range t.ids {
		groups, err := e.check(rule)
		if err != nil {
			return nil, err
		}
		for _, group := range groups {
			wanted[group] = true
		}
	}
	crowding := map[rctl.Rule]int{}
	for rule := range t.ids {
		crowding[rctl.Rule{Subject: rule.Subject, Resource: rule.Resource}]++
	}
	for _, limits := range t.limits {
		if rule := t.rules[limits[0].Rule]; len(limits) > maxLimits {
			crowding[rctl.Rule{Subject: rule.Subject, Resource: rule.Resource}] = len(limits)
		}
	}
	for rule, count := range crowding {
		if count > maxLimits {
			return nil, rctl.Refuse(rctl.TooLong, "%v would have more than %d rules on %v", rule.Subject, maxLimits, rule.Resource)
		}
	}
	return wanted, nil
}

// prepare attaches hooks and brings the totals up to date, before any rule is compared with them.
func (e *Engine) prepare(t *table, wanted map[*hookGroup]bool) error {
	if e.pauser.Load() == nil && t.any(pauses) && !e.options.DryRun {
		pauser, err := action.NewPauser(e.pauseTag, e.options.OnlyUnder, func(err error) { e.failures.note(failedPause, err) })
		if err != nil {
			return rctl.Refuse(rctl.NotSupported, "processes cannot be paused: %v", err)
		}
		e.pauser.Store(pauser)
	}
	stale, queuesStale := false, wanted[messageHooks] && !e.hooks.attached[messageHooks]
	for resource, kinds := range t.ruled() {
		stale = stale || kinds != 0 && e.settings.Ruled[resource] == 0
		e.settings.Ruled[resource] |= kinds
	}
	if err := e.saveSettings(); err != nil {
		return err
	}
	for _, group := range ruleHooks {
		if wanted[group] {
			if err := e.hooks.attach(group); err != nil {
				return rctl.Refuse(rctl.NotSupported, "%s", brief(err))
			}
		}
	}
	if queuesStale {
		return e.seed()
	}
	if stale {
		return e.runPass(nil)
	}
	return nil
}

// dismantle removes the hooks and the pauses that a table has no use for.
func (e *Engine) dismantle(t *table, wanted map[*hookGroup]bool) (err error) {
	if pauser := e.pauser.Load(); pauser != nil {
		pauser.Keep(t.has)
		if !t.any(pauses) {
			e.pauser.Store(nil)
			pauser.Close()
		}
	}
	for _, group := range slices.Backward(ruleHooks) {
		if e.hooks.attached[group] && !wanted[group] {
			err = errors.Join(err, e.hooks.detach(group))
		}
	}
	return err
}

// review applies new rules to what is running, and undoes those that are gone.
func (e *Engine) review(old *table) error {
	e.capJails()
	t, latches := e.table.Load(), func(rule rctl.Rule) bool { return rule.Action != rctl.Deny && rule.Action != rctl.Throttle }
	var err error
	if old.anyNotIn(t, func(rule rctl.Rule) bool { return isRate(rule.Resource) }) {
		err = e.dropDeadMeters(t)
	}
	if t.anyNotIn(old, latches) || old.anyNotIn(t, latches) {
		e.settings.Review = true
		err = errors.Join(err, e.saveSettings(), e.runPass(nil))
		e.settings.Review = false
		err = errors.Join(err, e.saveSettings())
	}
	return errors.Join(err, e.shapeAll())
}

// dropDeadMeters forgives the debts under rules that are gone.
func (e *Engine) dropDeadMeters(t *table) (err error) {
	for key := range entries[account.AccountMeterKey, account.AccountMeter](e.maps.Meters, &err) {
		if !t.has(key.Rule) {
			err = errors.Join(err, remove(e.maps.Meters, key))
		}
	}
	return err
}

// rebind follows the classes and jails of the rules to their present groups and cgroups.
func (e *Engine) rebind() error {
	if !e.installed {
		return nil
	}
	old, next := e.table.Load(), e.compile(e.rules, e.ruleSets)
	if err := e.write(next); err != nil {
		return err
	}
	if len(next.classes) == 0 && maps.Equal(old.jails, next.jails) && len(old.classes) == 0 {
		return nil
	}
	e.capJails()
	return e.shapeAll()
}

// write makes the kernel's maps say what a table says. Each subject's rules on one resource change
// in one step, and a rule that stays is never absent.
func (e *Engine) write(next *table) error {
	old := e.table.Load()
	// Until the end, events may name the rules of either table, and the maps may hold either's entries.
	both := *next
	both.rules, both.limits = merged(old.rules, next.rules), maps.Clone(old.limits)
	both.classes, both.jails = merged(old.classes, next.classes), merged(old.jails, next.jails)
	err := e.writeDifferences(old, next, &both)
	if err != nil {
		partial := both
		e.table.Store(&partial)
		return err
	}
	e.table.Store(next)
	return nil
}

func (e *Engine) writeDifferences(old, next, both *table) (err error) {
	decoding := *next
	decoding.rules = both.rules
	e.table.Store(&decoding)
	for id, rule := range next.rules {
		if !old.has(id) {
			var entry account.AccountRule
			setText(entry.Text[:], rule.String())
			if err := e.maps.Rules.Put(id, &entry); err != nil {
				return fmt.Errorf("store %v: %w", rule, err)
			}
		}
	}
	for gid := range next.classes {
		if err := e.openClass(gid); err != nil {
			return err
		}
	}
	if err := errors.Join(writeNames(e.maps.NamedClasses, old.classes, next.classes), writeNames(e.maps.NamedJails, old.jails, next.jails)); err != nil {
		return err
	}
	for key, limits := range next.limits {
		if slices.Equal(limits, old.limits[key]) {
			continue
		}
		var list account.AccountLimitList
		if list.Count = uint32(copy(list.Limits[:], limits)); len(limits) > maxLimits {
			e.failures.note(failedBinding, fmt.Errorf("more than %d rules meet in one subject; %v does not apply", maxLimits, next.rules[limits[maxLimits].Rule]))
		}
		if err := e.maps.Limits.Put(&key, &list); err != nil {
			return fmt.Errorf("store %v: %w", next.rules[limits[0].Rule], err)
		}
		both.limits[key] = limits
	}
	e.settings.Ruled, e.settings.HasClasses = next.ruled(), len(next.classes) > 0
	e.settings.HasJails = next.any(func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Jail })
	err = errors.Join(e.saveSettings(), removeMissing(e.maps.Limits, old.limits, next.limits), removeMissing(e.maps.Rules, old.rules, next.rules))
	if len(both.classes) > 0 {
		err = errors.Join(err, e.writeMembers(next.classes))
	}
	return err
}

func writeNames(m *ebpf.Map, old, next map[uint32]string) error {
	for id, name := range next {
		if old[id] != name {
			var entry account.AccountName
			setText(entry.Name[:], name)
			if err := m.Put(id, &entry); err != nil {
				return fmt.Errorf("store the name %s: %w", name, err)
			}
		}
	}
	return removeMissing(m, old, next)
}

func removeMissing[K comparable, V any](m *ebpf.Map, old, next map[K]V) (err error) {
	for key := range old {
		if _, stays := next[key]; !stays {
			err = errors.Join(err, remove(m, key))
		}
	}
	return err
}

func merged[K comparable, V any](old, next map[K]V) map[K]V {
	both := maps.Clone(old)
	maps.Copy(both, next)
	return both
}

// recoverRules reads the previous daemon's table from the pins. Process rules are kept nowhere
// else: like processes, pins last until the machine stops.
func (e *Engine) recoverRules() (err error) {
	t := newTable()
	e.inheritedMatches = map[uint32]uint64{}
	for id, entry := range entries[uint32, account.AccountRule](e.maps.Rules, &err) {
		var rule rctl.Rule
		// One whose text was cut short gets a new id.
		if rule.UnmarshalText([]byte(textOf(entry.Text[:]))) == nil && entry.Text[len(entry.Text)-2] == 0 {
			t.ids[rule] = id
		}
		t.rules[id], e.inheritedMatches[id] = rule, entry.Matches
	}
	e.ruleSets = ruleSets{}
	for key, list := range entries[limitKey, account.AccountLimitList](e.maps.Limits, &err) {
		t.limits[key] = slices.Clone(list.Limits[:list.Count])
		if key.Subject.Kind == account.AccountKindPROCESS {
			e.recoverRuleSet(key.Subject.Id, t.limits[key], t)
		}
	}
	for gid, entry := range entries[uint32, account.AccountName](e.maps.NamedClasses, &err) {
		t.classes[gid] = textOf(entry.Name[:])
		e.classes.remember(t.classes[gid], gid)
	}
	for id, entry := range entries[uint32, account.AccountName](e.maps.NamedJails, &err) {
		t.jails[id] = textOf(entry.Name[:])
	}
	e.table.Store(t)
	e.shaping = slices.Contains(e.hooks.Reused, account.AccountMapHeritage)
	return err
}
