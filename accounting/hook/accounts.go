package hook

import (
	"errors"
	"time"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// Account returns the totals of a user, class or jail, as of the last hook or pass.
func (k *Kernel) Account(subject plan.Subject) (Account, bool) {
	return lookup[Account](k.maps.Accounts, subject)
}

// Total returns one amount of a user, class or jail, or of the process itself.
func (k *Kernel) Total(subject plan.Subject, process *Sample, resource rctl.Resource) int64 {
	if subject.Kind == account.AccountKindPROCESS {
		return CountersOf(&process.Usage)[resource]
	}
	entry, _ := k.Account(subject)
	return CountersOf(&entry.Usage)[resource]
}

// GoneJail returns the path of a cgroup that was removed lately, or "".
func (k *Kernel) GoneJail(id uint32) string {
	gone, _ := lookup[account.AccountJailPath](k.maps.GoneJails, id)
	return pins.Text(gone.Text[:])
}

// Users returns the uids that have an account.
func (k *Kernel) Users() (uids []uint32, err error) {
	for key := range pins.Entries[plan.Subject, Account](k.maps.Accounts, &err) {
		if key.Kind == account.AccountKindUSER && !plan.IsInContainer(key.Id) {
			uids = append(uids, key.Id)
		}
	}
	return uids, err
}

// Forgive drops a debt.
func (k *Kernel) Forgive(key TotalKey) { _ = remove(k.maps.Meters, key) }

// PaidAt returns when a rule's rate will have earned what has been used under it.
func (k *Kernel) PaidAt(key TotalKey) time.Duration {
	meter, _ := lookup[account.AccountMeter](k.maps.Meters, key)
	return time.Duration(meter.PaidNs)
}

// mostInheritedDebt bounds what was run up while no daemon paused anyone, which could otherwise stop a user for hours.
const mostInheritedDebt = time.Minute

func (k *Kernel) forgiveInheritedDebts() (err error) {
	latest := int64(BootTime() + mostInheritedDebt)
	for key, meter := range pins.Entries[TotalKey, account.AccountMeter](k.maps.Meters, &err) {
		if meter.PaidNs > latest {
			meter.PaidNs = latest
			err = errors.Join(err, k.maps.Meters.Put(&key, meter))
		}
	}
	return err
}

// Tally returns how often a user has matched a rule. The kernel may drop a tally for room.
func (k *Kernel) Tally(key TallyKey) (matches uint64, kept bool) {
	tally, kept := lookup[account.AccountTally](k.maps.Tallies, key)
	return tally.Matches, kept
}

// Tallies returns them all.
func (k *Kernel) Tallies() (tallies map[TallyKey]uint64, err error) {
	tallies = map[TallyKey]uint64{}
	for key, tally := range pins.Entries[TallyKey, account.AccountTally](k.maps.Tallies, &err) {
		tallies[key] = tally.Matches
	}
	return tallies, err
}

// SetMemoryUsage tells the kernel what a subject really uses. If that fails, the kernel only asks more often.
func (k *Kernel) SetMemoryUsage(key plan.LimitKey, found account.AccountMemoryUsage) {
	_ = k.maps.MemoryUsages.Put(&key, &found)
}

// DropDeadMemoryUsages forgets those of subjects that are gone.
func (k *Kernel) DropDeadMemoryUsages() {
	k.Failures.Note(FailedBinding, k.locked(func() (err error) {
		for key := range pins.Entries[plan.LimitKey, account.AccountMemoryUsage](k.maps.MemoryUsages, &err) {
			if _, exists := k.Account(key.Subject); !exists {
				_ = remove(k.maps.MemoryUsages, key)
			}
		}
		return err
	}))
}

// ConfirmUsage has the kernel act on processes as if it had seen their subject pass the amount: at the
// next growth of each, or in a pass, until a time.
func (k *Kernel) ConfirmUsage(shares []TotalKey, use int64, until time.Duration) {
	for _, key := range shares {
		inquiry, _ := lookup[account.AccountInquiry](k.maps.Inquiries, key)
		inquiry.Confirmed, inquiry.ConfirmedUntilNs = use, uint64(until)
		k.Failures.Note(FailedBinding, k.maps.Inquiries.Put(&key, &inquiry))
	}
	k.Failures.Note(FailedBinding, k.set(account.AccountVarConfirmationsUntilNs, uint64(until)))
	k.options.AskPass()
}

// InTmpfs returns what a process has put in tmpfs under a rule.
func (k *Kernel) InTmpfs(share TotalKey) int64 {
	inquiry, _ := lookup[account.AccountInquiry](k.maps.Inquiries, share)
	return inquiry.Filed
}
