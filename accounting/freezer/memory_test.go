package freezer

import (
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/rules/rctl"
)

const (
	mib    = 1 << 20
	amount = 120 * mib
)

func excessAt(kind rctl.Kind, use int64) *excess {
	return newExcess(&hook.Event{Subject: plan.SubjectOf(kind, 1), Usage: use}, rctl.Rule{Resource: rctl.MemoryUse, Action: rctl.Deny, Amount: amount, Per: kind})
}

func TestWhoIsSparedOverTheAmount(t *testing.T) {
	const small, justOver = 4 * mib, amount + mib
	for name, c := range map[string]struct {
		kind                rctl.Kind
		sizes               []int64
		unmapped, size, use int64
		want                bool
	}{
		"a shell beside a hog":           {rctl.User, []int64{amount, small}, 0, small, justOver, true},
		"a shell beside tmpfs":           {rctl.Jail, []int64{small}, amount, small, justOver, true},
		"a shell, until sizes are known": {rctl.User, nil, 0, small, justOver, true},
		"the hog":                        {rctl.User, []int64{amount, small}, 0, amount, justOver, false},
		"one of many small ones":         {rctl.User, slices.Repeat([]int64{small}, 31), 0, small, justOver, false},
		"a shell past the login room":    {rctl.User, []int64{amount, small}, 0, small, amount + amount/lastTryShare + loginRoom + 1, false},
		"one over an amount of its own":  {rctl.Process, nil, 0, small, justOver, false},
	} {
		over := excessAt(c.kind, justOver)
		if over.sizes, over.unmapped = c.sizes, c.unmapped; over.spares(c.size, c.use) != c.want {
			t.Errorf("%s: want %v", name, c.want)
		}
	}
}

func TestNoLargerProcessIsSparedThanOneThatIsHeld(t *testing.T) {
	for seed := range uint64(500) {
		random, over := rand.New(rand.NewPCG(seed, 26)), excessAt(rctl.User, amount+1)
		for range 1 + random.IntN(20) {
			over.sizes = append(over.sizes, random.Int64N(mib<<random.IntN(7)))
		}
		use, sorted := amount+random.Int64N(30*mib), slices.Sorted(slices.Values(over.sizes))
		held := slices.IndexFunc(sorted, func(size int64) bool { return !over.spares(size, use) })
		if held >= 0 && slices.ContainsFunc(sorted[held:], func(size int64) bool { return over.spares(size, use) }) {
			t.Errorf("seed %d: of %v, number %d is held", seed, sorted, held)
		}
	}
}

func TestThePenaltyDoublesOnlyWithGrowth(t *testing.T) {
	over, record := excessAt(rctl.User, amount+1), &holdRecord{}
	for _, try := range []struct {
		size    int64
		penalty time.Duration
	}{{10 * mib, 2 * firstPenalty}, {11 * mib, 4 * firstPenalty}, {9 * mib, 4 * firstPenalty}, {12 * mib, 8 * firstPenalty}} {
		if record.noteTry(try.size); record.mayTryAgain(over, amount+1, try.penalty) || !record.mayTryAgain(over, amount+1, try.penalty+1) {
			t.Errorf("after a try at %d bytes the penalty is not %v", try.size, try.penalty)
		}
	}
}

func TestTheLastTryCountsFromUseThatWasThereBeforeTheRule(t *testing.T) {
	for first, last := range map[int64]int64{amount + mib: 130 * mib, 500 * mib: 510 * mib} {
		over, record := excessAt(rctl.User, first), &holdRecord{}
		if !record.mayTryAgain(over, last, time.Hour) || record.mayTryAgain(over, last+1, time.Hour) {
			t.Errorf("from %d, the last try is at %d, want %d", first, over.lastTry, last)
		}
	}
}

func TestTheLoginRoomCountsFromWhereTheHogsStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		over := excessAt(rctl.Jail, amount+1)
		if time.Sleep(time.Second); over.highWithLoginRoom(140*mib) != 0 {
			t.Error("memory.high is raised before anyone is stuck")
		}
		over.noteStuck()
		wantRoomAbove := func(peak, use int64) {
			t.Helper()
			if high := over.highWithLoginRoom(use); high != uint64(peak+loginRoom) {
				t.Errorf("at %d MiB memory.high is %d MiB", use/mib, high/mib)
			}
		}
		// A slow systemd has held up this look.
		time.Sleep(3 * overshootTime)
		wantRoomAbove(145*mib, 145*mib)
		// This is the logins' growth.
		wantRoomAbove(145*mib, 150*mib)
		// A hog that was let run has taken the room before its next pause.
		over.noteRun()
		time.Sleep(3 * overshootTime)
		wantRoomAbove(161*mib, 161*mib)
		wantRoomAbove(161*mib, 170*mib)
	})
}
