package action

import (
	"os"

	"golang.org/x/sys/unix"
)

// Clamp is a ceiling put on one rlimit of a process, with what is needed to take it off.
type Clamp struct {
	// Soft and Hard are the limits without the ceiling.
	Soft, Hard uint64
	// A child can be forked with the ceiling before, and be recorded with the new one.
	Ceiling, CeilingBefore uint64
}

// NoClamp is the Clamp of an rlimit that has not been touched.
var NoClamp = Clamp{Ceiling: unix.RLIM_INFINITY, CeilingBefore: unix.RLIM_INFINITY}

// Replace returns the clamp with another ceiling, and the rlimit that it gives a process which now
// has current. What the process has lowered by itself stays lowered.
func (c Clamp) Replace(current unix.Rlimit, ceiling uint64) (Clamp, unix.Rlimit) {
	own := func(value, saved uint64) uint64 {
		if value == c.Ceiling || value == c.CeilingBefore {
			return max(value, saved)
		}
		return value
	}
	next := Clamp{Soft: own(current.Cur, c.Soft), Hard: own(current.Max, c.Hard), Ceiling: ceiling, CeilingBefore: c.Ceiling}
	if ceiling == c.Ceiling {
		next.CeilingBefore = c.CeilingBefore
	}
	return next, unix.Rlimit{Cur: min(next.Soft, next.Hard, ceiling), Max: min(next.Hard, ceiling)}
}

// Rlimit returns one of the process's rlimits.
func (t *Target) Rlimit(resource int) (limit unix.Rlimit, err error) {
	err = t.prlimit(resource, nil, &limit)
	return limit, err
}

// SetRlimit sets one. No call does that by pidfd, so the pid is checked just before.
func (t *Target) SetRlimit(resource int, limit unix.Rlimit) error {
	if t.Exited() {
		return os.ErrProcessDone
	}
	return t.prlimit(resource, &limit, nil)
}

func (t *Target) prlimit(resource int, next, current *unix.Rlimit) error {
	err := unix.Prlimit(t.PID, resource, next, current)
	if err == unix.ESRCH {
		return os.ErrProcessDone
	}
	return os.NewSyscallError("prlimit", err)
}
