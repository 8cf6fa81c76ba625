package hook

import (
	"errors"
	"slices"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Install puts a plan's hooks and limits in force; if that fails, the old ones stay. The first call
// completes the takeover from the previous daemon.
func (k *Kernel) Install(next *plan.Plan) error {
	return k.locked(func() error {
		old, wasAttached := k.Plan(), k.programs.attached
		err := k.prepare(next)
		if err == nil {
			err = k.write(next)
		}
		if err != nil {
			return errors.Join(err, k.catchUp(), k.write(old), k.programs.detach(^wasAttached))
		}
		// The previous daemon's programs fill batches and note births under its rules until they are detached.
		if old.Inherited && slices.Contains(k.programs.Reused, account.AccountMapBatches) {
			k.options.AskPass()
		}
		// Programs with maps of their own would miscount, and deny wrongly, while they are detached one by one.
		silenced := k.programs.ZeroReplaced(account.AccountMapSettings)
		k.Failures.Note(FailedBinding, errors.Join(silenced, k.programs.Commit(), k.programs.detach(plan.RuleHooks&^next.Hooks),
			k.set(account.AccountVarAnnouncesThreads, next.CountsThreads)))
		return nil
	})
}

// prepare attaches hooks and brings the totals up to date, before any rule is compared with them.
func (k *Kernel) prepare(next *plan.Plan) (err error) {
	old, missing, stale := k.Plan(), next.Hooks&plan.RuleHooks&^k.programs.attached, false
	if err := errors.Join(k.endShortcuts(), k.writeNamespaces(next)); err != nil {
		return err
	}
	if coversMore(next, old) {
		if stale, err = k.coverEveryone(); err != nil {
			return err
		}
	}
	for resource, kinds := range ruled(next) {
		justCounted := k.counted && old.Inherited && (resource == int(rctl.MaxProc) || resource == int(rctl.NThr))
		stale = stale || kinds != 0 && k.settings.Ruled[resource] == 0 && !justCounted
		k.settings.Ruled[resource] |= kinds
	}
	if err := k.saveSettings(); err != nil {
		return err
	}
	for group := range missing.Groups() {
		if err := k.programs.attach(group); err != nil {
			return rctl.Refuse(rctl.NotSupported, "%s", firstLine(err))
		}
	}
	if missing&plan.MessageHooks != 0 {
		return k.countObjects()
	}
	if !stale {
		return nil
	}
	only := audienceOf(next, old)
	// The others stay behind, so a catchUp in this change must still run its pass.
	k.sparing = only != everyone
	return k.narrowed(only, func() error { return k.pass(nil) })
}

// Review applies the rules that are new to what is running, and undoes those of the old plan that are gone.
func (k *Kernel) Review(old *plan.Plan, isNew func(rctl.Rule) bool) error {
	return k.locked(func() error {
		return k.narrowed(audienceOf(k.Plan(), old), func() error { return errors.Join(k.review(old, isNew), k.setAllRlimits()) })
	})
}

func (k *Kernel) review(old *plan.Plan, isNew func(rctl.Rule) bool) (err error) {
	p, latches := k.Plan(), func(rule rctl.Rule) bool { return rule.Action != rctl.Deny && rule.Action != rctl.Throttle }
	if old.AnyNotIn(p, func(rule rctl.Rule) bool { return rule.Resource.IsRate() }) {
		for key := range pins.Entries[TotalKey, account.AccountMeter](k.maps.Meters, &err) {
			if !p.Has(key.Rule) {
				err = errors.Join(err, remove(k.maps.Meters, key))
			}
		}
	}
	// The pass also makes processes forget the rules that are gone.
	isDue, reviewed := old.AnyNotIn(p, latches), make([]uint64, k.programs.Variables[account.AccountVarReviewedRules].Size()/8)
	for rule, id := range p.IDs {
		if latches(rule) && isNew(rule) {
			isDue = true
			reviewed[int(id/64)%len(reviewed)] |= 1 << (id % 64)
		}
	}
	if !isDue {
		return err
	}
	k.settings.Review = true
	err = errors.Join(err, k.set(account.AccountVarReviewedRules, reviewed), k.saveSettings(), k.pass(nil))
	k.settings.Review = false
	return errors.Join(err, k.saveSettings())
}
