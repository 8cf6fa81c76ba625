package accounting

import (
	"errors"
	"maps"
	"slices"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/subjects"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// SetRules replaces the rules of users, classes and jails; if it fails, the old ones stay. The
// first call completes the takeover from the previous daemon.
func (e *Engine) SetRules(rules []rctl.Rule) error {
	if i := slices.IndexFunc(rules, func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Process }); i >= 0 {
		return rctl.Refuse(rctl.Invalid, "%v is a process rule", rules[i])
	}
	e.findMembers(rules)
	defer e.caps.UpdateSlices(e.table.Load())
	e.lock()
	defer e.kernel.Unlock()
	return e.install(slices.Clone(rules), e.ruleSets)
}

// findMembers asks NSS about the users who run anything, and does not hold the lock meanwhile.
func (e *Engine) findMembers(rules []rctl.Rule) {
	e.CountRunning()
	e.table.ResolveClasses(rules, subjects.NSSPatience)
}

// install puts rules in force, and brings running processes into line with them.
func (e *Engine) install(rules []rctl.Rule, sets table.RuleSets) error {
	if e.kernel.Closed {
		return kernel.ErrClosed
	}
	defer e.jobs.ask(jobTidy)
	next := e.table.Compile(rules, sets)
	wanted, err := e.admit(next)
	if err != nil {
		return err
	}
	old, wasAttached, watchedCgroups := e.table.Load(), maps.Clone(e.kernel.Hooks.Attached), e.kernel.Settings.HasJails
	if err = e.prepare(next, wanted); err == nil {
		err = e.table.Write(next)
	}
	if err != nil {
		return errors.Join(err, e.table.Write(old), e.dismantle(old, wasAttached))
	}
	// The previous daemon's programs fill batches and note births under its rules until they are detached.
	if !e.table.Installed && slices.Contains(e.kernel.Hooks.Reused, account.AccountMapBatches) {
		e.jobs.ask(jobPass)
	}
	e.rules, e.ruleSets, e.table.Installed = rules, sets, true
	// Until now the kernel may not have told of new cgroups.
	if e.kernel.Settings.HasJails && !watchedCgroups {
		e.jobs.ask(jobRebind)
	}
	// Programs with maps of their own would miscount, and deny wrongly, while they are detached one by one.
	silenced := e.kernel.Hooks.ZeroReplaced(account.AccountMapSettings)
	sameExemptions := maps.Equal(old.Exemptions, next.Exemptions)
	// No process has a new process rule yet, and no exemption lifts one.
	isNew := func(rule rctl.Rule) bool {
		return (old.IDs[rule] == 0 || !sameExemptions) && rule.Subject.Kind != rctl.Process
	}
	e.failures.Note(failures.Binding, errors.Join(silenced, e.kernel.Hooks.Commit(), e.dismantle(next, wanted), e.review(old, isNew)))
	return nil
}

// admit checks a table, and returns the hooks that it needs.
func (e *Engine) admit(t *table.Table) (map[*kernel.HookGroup]bool, error) {
	if len(t.Ranges) > table.MaxRanges {
		return nil, rctl.Refuse(rctl.TooLong, "rules can name at most %d ranges of uids", table.MaxRanges)
	}
	wanted := map[*kernel.HookGroup]bool{}
	for rule := range t.IDs {
		groups, err := e.check(rule)
		if err != nil {
			return nil, err
		}
		for _, group := range groups {
			wanted[group] = true
		}
	}
	if err := t.CheckCrowding(); err != nil {
		return nil, err
	}
	return wanted, nil
}

// prepare attaches hooks and brings the totals up to date, before any rule is compared with them.
func (e *Engine) prepare(t *table.Table, wanted map[*kernel.HookGroup]bool) error {
	if t.Any(kernel.Pauses) && !e.options.DryRun {
		if err := e.pauser.Start(); err != nil {
			return rctl.Refuse(rctl.NotSupported, "processes cannot be paused: %v", err)
		}
	}
	stale, queuesStale := false, wanted[kernel.MessageHooks] && !e.kernel.Hooks.Attached[kernel.MessageHooks]
	if t.CoversMore(e.table.Load()) {
		var err error
		if stale, err = e.kernel.CoverEveryone(); err != nil {
			return err
		}
	}
	for resource, kinds := range t.Ruled() {
		justCounted := e.counted && !e.table.Installed && slices.Contains([]rctl.Resource{rctl.MaxProc, rctl.NThr}, rctl.Resource(resource))
		stale = stale || kinds != 0 && e.kernel.Settings.Ruled[resource] == 0 && !justCounted
		e.kernel.Settings.Ruled[resource] |= kinds
	}
	if err := e.kernel.SaveSettings(); err != nil {
		return err
	}
	if err := e.kernel.Hooks.AttachForRules(wanted); err != nil {
		return err
	}
	if queuesStale {
		return e.objects.CountAll()
	}
	if stale {
		return e.kernel.RunPass(nil)
	}
	return nil
}

// dismantle removes the pauses and the hooks that a table has no use for.
func (e *Engine) dismantle(t *table.Table, wanted map[*kernel.HookGroup]bool) error {
	e.pauser.Keep(t)
	return e.kernel.Hooks.DetachUnwanted(wanted)
}

// review applies new rules to what is running, and undoes those that are gone.
func (e *Engine) review(old *table.Table, isNew func(rctl.Rule) bool) error {
	e.caps.CapJails()
	t, latches := e.table.Load(), func(rule rctl.Rule) bool { return rule.Action != rctl.Deny && rule.Action != rctl.Throttle }
	var err error
	if old.AnyNotIn(t, func(rule rctl.Rule) bool { return kernel.IsRate(rule.Resource) }) {
		err = e.table.DropDeadMeters(t)
	}
	var reviewed []uint32
	for rule, id := range t.IDs {
		if latches(rule) && isNew(rule) {
			reviewed = append(reviewed, id)
		}
	}
	// The pass also makes processes forget the rules that are gone.
	if len(reviewed) > 0 || old.AnyNotIn(t, latches) {
		err = errors.Join(err, e.kernel.Review(reviewed))
	}
	return errors.Join(err, e.rlimits.ApplyToAll())
}

// rebind follows the classes and jails of the rules to their present groups and cgroups.
func (e *Engine) rebind() error {
	if !e.table.Installed {
		return nil
	}
	old, next := e.table.Load(), e.table.Compile(e.rules, e.ruleSets)
	if err := e.table.Write(next); err != nil {
		return err
	}
	if len(next.Classes) == 0 && maps.Equal(old.Jails, next.Jails) && len(old.Classes) == 0 {
		return nil
	}
	go e.caps.UpdateSlices(old)
	e.caps.CapJails()
	return e.rlimits.ApplyToAll()
}
