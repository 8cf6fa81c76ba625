package plan

import (
	"math"
	"time"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// The types of bpf/account/maps.h that rules are written in.
type (
	// Subject is a process, user, class or jail by its number.
	Subject  = account.AccountSubject
	Owner    = account.AccountOwner
	Limit    = account.AccountLimit
	LimitKey = account.AccountLimitKey
)

// The room in the kernel's maps.
const (
	MaxDepth   = len(Owner{}.Jails)
	MaxClasses = len(account.AccountClassList{}.Gids)
	MaxLimits  = len(account.AccountLimitList{}.Limits)
	MaxRanges  = len(account.AccountUidRanges{}.Ranges)
)

const (
	// DefaultClass stands in for a gid.
	DefaultClass = ^uint32(0)
	// AnyUser is the uid of an imagined process whose user is left open. The kernel gives it to nobody.
	AnyUser = ^uint32(0)
	// RootCgroup is the inode number of the root of every hierarchy.
	RootCgroup = 1
	// Rlimits follows the real resources, and marks the subjects whose processes are given rlimits, or suspended, as they arrive.
	Rlimits = rctl.NumResources
)

// containerUIDs is CONTAINER_UIDS of bpf/account/maps.h.
const containerUIDs = 0xe0000000

// InContainer returns the uid that is charged for one in a container of root's. No rule on users or classes covers it.
func InContainer(uid uint32) uint32 { return uid<<4>>4 | containerUIDs }

// IsInContainer reports whether a charged uid is such.
func IsInContainer(uid uint32) bool { return uid == InContainer(uid) }

// RealUID is the reverse.
func RealUID(charged uint32) uint32 {
	if IsInContainer(charged) {
		return charged - containerUIDs
	}
	return charged
}

// SubjectOf takes a pid or a rule set, a uid, a gid, or a cgroup's inode number.
func SubjectOf(kind rctl.Kind, id uint32) Subject {
	return Subject{Kind: account.AccountKind(kind), Id: id}
}

// KeyOf names one resource of a subject.
func KeyOf(subject Subject, resource rctl.Resource) LimitKey {
	return LimitKey{Subject: subject, Resource: uint32(resource)}
}

// Scale is how many of the kernel's units make one of a resource's.
func Scale(resource rctl.Resource) uint64 {
	switch resource.Unit() {
	case rctl.Seconds:
		return uint64(time.Second)
	case rctl.Percent:
		return uint64(time.Second) / 100
	}
	return 1
}

// AmountOf leaves room to add to the amount.
func AmountOf(rule rctl.Rule) int64 { return int64(min(rule.Amount, math.MaxInt64/2)) }
