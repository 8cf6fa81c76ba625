package account

import (
	"slices"
	"time"
)

// Path returns the ids of the owner's cgroups, from the root down.
func (o *AccountOwner) Path() []uint32 {
	if depth := slices.Index(o.Jails[:], 0); depth >= 0 {
		return o.Jails[:depth]
	}
	return o.Jails[:]
}

// ID tells a process from every other that has had its pid.
func (i *AccountIdentity) ID() AccountProcessId {
	return AccountProcessId{Pid: i.Pid, StartNs: i.StartNs}
}

// PaidAt is when the rule's rate will have earned what an EVENT_PAUSE has used.
func (e *AccountEvent) PaidAt() time.Duration { return time.Duration(e.Detail) }

// IsImminent reports whether an EVENT_NEAR is close to the amount.
func (e *AccountEvent) IsImminent() bool { return e.Detail != 0 }

// Growth is the bytes of an EVENT_GROWTH.
func (e *AccountEvent) Growth() int64 { return int64(e.Detail) }
