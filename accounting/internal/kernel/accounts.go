package kernel

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Total returns one amount of a user, class, jail or process, as of the last hook or pass.
func (k *Objects) Total(holder SubjectKey, process *Sample, resource rctl.Resource) int64 {
	if holder.Kind == account.AccountKindPROCESS {
		return CountersOf(&process.Usage)[resource]
	}
	entry, _ := Lookup[account.AccountAccount](k.Maps.Accounts, holder)
	return CountersOf(&entry.Usage)[resource]
}

// Users returns the uids that have an account in the kernel.
func (k *Objects) Users() (uids []uint32, err error) {
	for key := range pins.Entries[SubjectKey, account.AccountAccount](k.Maps.Accounts, &err) {
		if key.Kind == account.AccountKindUSER {
			uids = append(uids, key.Id)
		}
	}
	return uids, err
}

// OpenClass makes the account of a class, unless it has one.
func (k *Objects) OpenClass(gid uint32) error {
	err := k.Maps.Accounts.Update(SubjectOf(rctl.LoginClass, gid), account.AccountAccount{}, ebpf.UpdateNoExist)
	if err != nil && !errors.Is(err, ebpf.ErrKeyExist) {
		return fmt.Errorf("make the account of a login class: %w", err)
	}
	return nil
}

// IsInScope reports whether a user has run anything that is accounted.
func (k *Objects) IsInScope(uid uint32) bool {
	_, known := Lookup[account.AccountAccount](k.Maps.Accounts, SubjectOf(rctl.User, uid))
	return known || k.Settings.Scope == 0
}

// RecoverFromFullMaps makes what room it can. The caller then makes up for events that were lost.
func (k *Objects) RecoverFromFullMaps() error {
	overflows := k.CountFailures()["accounts_full"]
	if overflows == k.accountOverflows {
		return nil
	}
	k.accountOverflows = overflows
	k.Settings.ExpireUsers = true
	// A user may hold something that is still in a batch.
	err := errors.Join(k.CatchUp(), k.SaveSettings(), k.IterateMap(account.AccountProgSyncUsers, k.Maps.Accounts))
	k.Settings.ExpireUsers = false
	return errors.Join(err, k.SaveSettings(), k.SpareUncovered())
}
