// Package objects finds the SysV objects and ptys that no hook saw being made, and has the kernel count them.
package objects

import (
	"errors"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/bpf/account"
	"corral/internal/pins"
)

// Scanner keeps the kernel's records of objects true. Its methods need the kernel's lock.
type Scanner struct {
	kernel   *kernel.Objects
	failures *failures.Counter
	// Recorded is how many records there were at the last look.
	Recorded int
}

func NewScanner(k *kernel.Objects) *Scanner {
	return &Scanner{kernel: k, failures: k.Failures}
}

// CountAll counts what was there before the hooks. An object can be removed between being found and
// being recorded, so a scan that changed anything is followed by another.
func (sc *Scanner) CountAll() error {
	for range 2 {
		found := NewNamespaces(0)
		if err := sc.kernel.RunPass(found.See); err != nil {
			return err
		}
		if changed, err := sc.Reconcile(found, true); err != nil || !changed {
			return err
		}
	}
	return nil
}

// Reconcile makes the kernel's records agree with a scan, in whatever no hook keeps exact;
// or, if all, in everything.
func (sc *Scanner) Reconcile(c *Namespaces, all bool) (changed bool, err error) {
	if sc.kernel.Hooks.Refusal(kernel.MapIterators) != nil {
		return false, nil
	}
	started := kernel.BootTime()
	known := map[kernel.ObjectKey]kernel.Counters{}
	hasQueues := false
	for key, object := range pins.Entries[kernel.ObjectKey, account.AccountObject](sc.kernel.Maps.Objects, &err) {
		known[key] = *kernel.CountersOf(&object.Usage)
		hasQueues = hasQueues || key.Kind == account.AccountHolderKindHOLDER_QUEUE
	}
	sc.Recorded = len(known)
	isScanned := func(kind account.AccountHolderKind) bool {
		return kernel.ObjectHooks[kind] != nil && (all || !sc.kernel.Hooks.Attached[kernel.ObjectHooks[kind]])
	}
	scanIPC, scanPtys := hasQueues && !sc.kernel.Hooks.Attached[kernel.MessageHooks], isScanned(account.AccountHolderKindHOLDER_PTY)
	for _, table := range sysvTables {
		scanIPC = scanIPC || isScanned(table.kind)
	}
	if err != nil || !scanIPC && !scanPtys {
		return false, err
	}
	s, err := scanWithin(scanPatience, c, scanIPC, scanPtys)
	if err != nil {
		sc.failures.Note(failures.Scan, err)
		return false, nil
	}

	edits := map[kernel.ObjectKey]account.AccountEdit{}
	for key, found := range s.found {
		if amounts, isKnown := known[key]; amounts != found.amounts && (isKnown || isScanned(key.Kind) && sc.kernel.IsInScope(found.owner.Uid)) {
			edit := account.AccountEdit{Owner: found.owner, SeenNs: uint64(started)}
			*kernel.CountersOf(&edit.Usage) = found.amounts
			edits[key] = edit
		}
	}
	for key := range known {
		if _, found := s.found[key]; !found && isScanned(key.Kind) && !s.unread[key.Space] {
			edits[key] = account.AccountEdit{Gone: true, SeenNs: uint64(started)}
		} else if all && key.Kind == account.AccountHolderKindHOLDER_OBJECT_TICKET {
			// A skipped hook leaves its reservation, and the scan has found the object. A call in progress
			// makes up for one that it loses.
			edits[key] = account.AccountEdit{Gone: true, SeenNs: uint64(started)}
		}
	}
	return len(edits) > 0, sc.applyEdits(edits)
}

func (sc *Scanner) applyEdits(edits map[kernel.ObjectKey]account.AccountEdit) (err error) {
	batch := map[kernel.ObjectKey]bool{}
	left := len(edits)
	for key, edit := range edits {
		err = errors.Join(err, sc.kernel.Maps.Edits.Put(&key, &edit))
		batch[key] = true
		if left--; left == 0 || len(batch) == int(sc.kernel.Maps.Edits.MaxEntries()) {
			err = errors.Join(err, sc.kernel.IterateMap(account.AccountProgApplyEdits, sc.kernel.Maps.Edits), kernel.RemoveMissing(sc.kernel.Maps.Edits, batch, nil))
			clear(batch)
		}
	}
	return err
}

// CountForQuotas tells the programs who holds the entries that they did not make.
func (sc *Scanner) CountForQuotas() (err error) {
	var objects, jails int64
	byUser := map[uint32]int64{}
	for _, object := range pins.Entries[kernel.ObjectKey, account.AccountObject](sc.kernel.Maps.Objects, &err) {
		objects++
		byUser[object.Owner.Uid]++
	}
	for key := range pins.Entries[kernel.SubjectKey, account.AccountAccount](sc.kernel.Maps.Accounts, &err) {
		if key.Kind == account.AccountKindJAIL {
			jails++
		}
	}
	for uid, count := range byUser {
		err = errors.Join(err, sc.kernel.Maps.ObjectCounts.Put(uid, count))
	}
	return errors.Join(err, sc.kernel.Hooks.Variables[account.AccountVarObjectCount].Set(objects), sc.kernel.Hooks.Variables[account.AccountVarJailCount].Set(jails))
}
