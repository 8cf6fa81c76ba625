package hook

import (
	"errors"
	"time"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// objectHooks count each kind of object as it is made. A scan finds those of a kind that lacks them.
var objectHooks = map[account.AccountHolderKind]plan.Hooks{
	account.AccountHolderKindHOLDER_QUEUE: plan.QueueHooks, account.AccountHolderKindHOLDER_SEMAPHORES: plan.SemaphoreHooks,
	account.AccountHolderKindHOLDER_SEGMENT: plan.SegmentHooks, account.AccountHolderKindHOLDER_PTY: plan.PtyHooks,
}

// longestCall is more than it takes to make an object, on a crowded CPU too.
const longestCall = 5 * time.Second

// isInScope reports whether a user has run anything that is accounted.
func (k *Kernel) isInScope(uid uint32) bool {
	_, known := k.Account(plan.SubjectOf(rctl.User, uid))
	return known || k.options.OnlyUnder == ""
}

// countObjects counts what was there before the hooks.
func (k *Kernel) countObjects() error {
	for range 2 {
		found := newNamespaces(0)
		if err := k.pass(found.see); err != nil {
			return err
		}
		if err := k.reconcile(found, true); err != nil || !k.objectsInDoubt {
			return err
		}
	}
	return nil
}

// reconcile makes the kernel's records agree with a scan, in whatever no hook keeps exact;
// or, if all, in everything.
func (k *Kernel) reconcile(c *namespaces, all bool) (err error) {
	if k.Refused()[plan.MapIterators] != "" {
		return nil
	}
	started := BootTime()
	known := map[objectKey]Counters{}
	edits := map[objectKey]account.AccountEdit{}
	hasQueues := false
	for key, object := range pins.Entries[objectKey, account.AccountObject](k.maps.Objects, &err) {
		known[key] = *CountersOf(&object.Usage)
		hasQueues = hasQueues || key.Kind == account.AccountHolderKindHOLDER_QUEUE
		// A skipped hook leaves its reservation. A call in progress must keep its own, or another would take the room.
		if born := time.Duration(object.BornNs); key.Kind == account.AccountHolderKindHOLDER_OBJECT_TICKET && born > 0 && started-born > longestCall {
			edits[key] = account.AccountEdit{Gone: true, SeenNs: object.BornNs}
		}
	}
	k.entries[account.AccountMapObjects] = len(known)
	isScanned := func(kind account.AccountHolderKind) bool {
		return objectHooks[kind] != 0 && (all || k.programs.attached&objectHooks[kind] == 0)
	}
	scanIPC, scanPtys := hasQueues && k.programs.attached&plan.MessageHooks == 0, isScanned(account.AccountHolderKindHOLDER_PTY)
	for _, table := range sysvTables {
		scanIPC = scanIPC || isScanned(table.kind)
	}
	if err != nil || !scanIPC && !scanPtys {
		return errors.Join(err, k.applyEdits(edits))
	}
	s, err := scanWithin(scanPatience, c, scanIPC, scanPtys)
	if err != nil {
		k.Failures.Note(FailedScan, err)
		return nil
	}

	for key, found := range s.found {
		if amounts, isKnown := known[key]; amounts != found.amounts && (isKnown || isScanned(key.Kind) && k.isInScope(found.owner.Uid)) {
			edit := account.AccountEdit{Owner: found.owner, SeenNs: uint64(started)}
			*CountersOf(&edit.Usage) = found.amounts
			edits[key] = edit
		}
	}
	for key := range known {
		if _, found := s.found[key]; !found && isScanned(key.Kind) && !s.unread[key.Space] {
			edits[key] = account.AccountEdit{Gone: true, SeenNs: uint64(started)}
		}
	}
	k.objectsInDoubt = all && len(edits) > 0
	return k.applyEdits(edits)
}

func (k *Kernel) applyEdits(edits map[objectKey]account.AccountEdit) (err error) {
	batch := map[objectKey]bool{}
	left := len(edits)
	for key, edit := range edits {
		err = errors.Join(err, k.maps.Edits.Put(&key, &edit))
		batch[key] = true
		if left--; left == 0 || len(batch) == int(k.maps.Edits.MaxEntries()) {
			err = errors.Join(err, k.iterateMap(account.AccountProgApplyEdits, k.maps.Edits), removeMissing(k.maps.Edits, batch, nil))
			clear(batch)
		}
	}
	return err
}

// countForQuotas tells the programs who holds the entries that they did not make.
func (k *Kernel) countForQuotas() (err error) {
	var objects, jails int64
	byUser := map[uint32]int64{}
	for _, object := range pins.Entries[objectKey, account.AccountObject](k.maps.Objects, &err) {
		objects++
		byUser[object.Owner.Uid]++
	}
	for key := range pins.Entries[plan.Subject, account.AccountAccount](k.maps.Accounts, &err) {
		if key.Kind == account.AccountKindJAIL {
			jails++
		}
	}
	for uid, count := range byUser {
		err = errors.Join(err, k.maps.ObjectCounts.Put(uid, count))
	}
	return errors.Join(err, k.set(account.AccountVarObjectCount, objects), k.set(account.AccountVarJailCount, jails))
}
