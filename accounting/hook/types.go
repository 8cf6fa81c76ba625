package hook

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// The types of bpf/account/maps.h.
type (
	// Sample is what the kernel has on a process.
	Sample    = account.AccountSample
	Identity  = account.AccountIdentity
	ProcessID = account.AccountProcessId
	// Account is the totals of a user, class or jail.
	Account = account.AccountAccount
	Event   = account.AccountEvent
	// TotalKey is a rule together with one subject or process.
	TotalKey = account.AccountMeterKey
	// TallyKey is a rule together with one user.
	TallyKey = account.AccountTallyKey

	processLimits = account.AccountProcessLimits
	objectKey     = account.AccountHolderKey
)

// Counters is struct usage, by resource. Times are in nanoseconds, and rates are running totals.
type Counters [rctl.NumResources]int64

// CountersOf shares the usage's memory.
func CountersOf(usage *account.AccountUsage) *Counters { return (*Counters)(unsafe.Pointer(usage)) }

// BootTime is the programs' clock.
func BootTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now)
	return time.Duration(now.Nano())
}

// TotalOf names the rule of an event together with the total that it looked at.
func TotalOf(event *Event) TotalKey {
	if event.Subject.Kind == account.AccountKindPROCESS {
		return ShareOf(event)
	}
	return TotalKey{Rule: event.Rule, Holder: event.Subject}
}

// ShareOf names the rule of an event together with its process.
func ShareOf(event *Event) TotalKey {
	return TotalKey{Rule: event.Rule, Holder: plan.SubjectOf(rctl.Process, event.Identity.Pid), Birth: uint32(event.Identity.StartNs)}
}
