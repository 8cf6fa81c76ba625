package hook

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestAClampComesOffAndOwnChangesStay(t *testing.T) {
	const none = unix.RLIM_INFINITY
	for name, c := range map[string]struct {
		own      unix.Rlimit
		ceilings []uint64
		// meanwhile replaces the clamped limit, unless it is zero.
		clamped, meanwhile, want unix.Rlimit
	}{
		"both lowered":           {unix.Rlimit{Cur: 100, Max: 900}, []uint64{50}, unix.Rlimit{Cur: 50, Max: 50}, unix.Rlimit{}, unix.Rlimit{Cur: 100, Max: 900}},
		"never raised":           {unix.Rlimit{Cur: 10, Max: 20}, []uint64{50}, unix.Rlimit{Cur: 10, Max: 20}, unix.Rlimit{}, unix.Rlimit{Cur: 10, Max: 20}},
		"replaced":               {unix.Rlimit{Cur: 100, Max: none}, []uint64{50, 200, 70}, unix.Rlimit{Cur: 70, Max: 70}, unix.Rlimit{}, unix.Rlimit{Cur: 100, Max: none}},
		"lowered by the process": {unix.Rlimit{Cur: 100, Max: 900}, []uint64{50}, unix.Rlimit{Cur: 50, Max: 50}, unix.Rlimit{Cur: 5, Max: 9}, unix.Rlimit{Cur: 5, Max: 9}},
		"raised to the ceiling":  {unix.Rlimit{Cur: 10, Max: 900}, []uint64{50}, unix.Rlimit{Cur: 10, Max: 50}, unix.Rlimit{Cur: 50, Max: 50}, unix.Rlimit{Cur: 50, Max: 900}},
		"forked in between":      {unix.Rlimit{Cur: 100, Max: 900}, []uint64{50, 70}, unix.Rlimit{Cur: 70, Max: 70}, unix.Rlimit{Cur: 50, Max: 50}, unix.Rlimit{Cur: 100, Max: 900}},
	} {
		saved, limit := untouched, c.own
		for _, ceiling := range c.ceilings {
			saved, limit = clamp(saved, limit, ceiling)
		}
		if limit != c.clamped {
			t.Errorf("%s: clamped to %+v, want %+v", name, limit, c.clamped)
		}
		if c.meanwhile != (unix.Rlimit{}) {
			limit = c.meanwhile
		}
		if _, limit = clamp(saved, limit, none); limit != c.want {
			t.Errorf("%s: restored to %+v, want %+v", name, limit, c.want)
		}
	}
}
