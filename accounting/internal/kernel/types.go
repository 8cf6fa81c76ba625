package kernel

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// The types of bpf/account/maps.h.
type (
	SubjectKey  = account.AccountSubject
	Owner       = account.AccountOwner
	Sample      = account.AccountSample
	Identity    = account.AccountIdentity
	ClassList   = account.AccountClasses
	Limit       = account.AccountLimit
	LimitKey    = account.AccountLimitKey
	ProcessID   = account.AccountProcessId
	Inheritance = account.AccountProcessLimits
	ObjectKey   = account.AccountHolderKey
	Event       = account.AccountEvent
	TallyKey    = account.AccountTallyKey
)

// Counters is struct usage, by resource. Times are in nanoseconds, and rates are running totals.
type Counters [rctl.NumResources]int64

const (
	MaxDepth     = len(Owner{}.Jails)
	MaxClasses   = len(ClassList{}.Gids)
	MaxLimits    = len(account.AccountLimitList{}.Limits)
	DefaultClass = ^uint32(0)
	// RlimitsResource is RLIMITS, the mark that follows the real resources.
	RlimitsResource = rctl.NumResources
)

func CountersOf(usage *account.AccountUsage) *Counters { return (*Counters)(unsafe.Pointer(usage)) }

func SubjectOf(kind rctl.Kind, id uint32) SubjectKey {
	return SubjectKey{Kind: account.AccountKind(kind), Id: id}
}

func LimitKeyOf(subject SubjectKey, resource rctl.Resource) LimitKey {
	return LimitKey{Subject: subject, Resource: uint32(resource)}
}

func IDOf(process *Identity) ProcessID { return ProcessID{Pid: process.Pid, StartNs: process.StartNs} }

// BootTime is the programs' clock.
func BootTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now)
	return time.Duration(now.Nano())
}

// RootCgroupID is the inode number of the root of every hierarchy.
const RootCgroupID = 1

// MeterKey names the rule of an event together with the total that it looked at.
func MeterKey(received *Event) account.AccountMeterKey {
	if received.Subject.Kind == account.AccountKindPROCESS {
		return InquiryKey(received.Rule, &received.Identity)
	}
	return account.AccountMeterKey{Rule: received.Rule, Holder: received.Subject}
}

// InquiryKey names a rule together with one process.
func InquiryKey(rule uint32, process *Identity) account.AccountMeterKey {
	return account.AccountMeterKey{Rule: rule, Holder: SubjectOf(rctl.Process, process.Pid), Birth: uint32(process.StartNs)}
}
