package freezer

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"corral/accounting/hook"
	"corral/rules/rctl"
)

// bench drives a queue on a clock of its own, and keeps the debt as the kernel's meter does.
type bench struct {
	*queue
	now, paid, due time.Duration
	paused, dead   map[uint32]bool
}

const cpuPercent = 20

func newBench(per rctl.Kind) *bench {
	b := &bench{now: time.Hour, paused: map[uint32]bool{}, dead: map[uint32]bool{}}
	b.queue = newQueue(rctl.Rule{Resource: rctl.PCPU, Action: rctl.Deny, Amount: cpuPercent, Per: per}, b.now,
		func(process *hook.Identity) bool { return !b.dead[process.Pid] }, func(process *hook.Identity) { delete(b.paused, process.Pid) })
	return b
}

// run has a process use CPU time, unless it is paused.
func (b *bench) run(pid uint32, used time.Duration) bool {
	if b.paused[pid] {
		return false
	}
	b.paid = max(b.paid, b.now-time.Second) + used*100/cpuPercent
	if b.paid > b.now+cpuSlack && b.catch(&hook.Identity{Pid: pid}, b.paid, b.now) {
		b.paused[pid] = true
	}
	return true
}

func (b *bench) tick() {
	b.now += time.Millisecond
	select {
	case <-b.wake:
	default:
		if b.now < b.due {
			return
		}
	}
	b.due = b.now + b.step(b.paid, b.now)
}

func TestHogsShareTheRateEvenly(t *testing.T) {
	const ticks = 120_000
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 26))
		b, used := newBench(rctl.User), make([]time.Duration, 1+random.IntN(6))
		var total time.Duration
		for range ticks {
			for _, pid := range random.Perm(len(used)) {
				if slice := time.Duration(500+random.IntN(500)) * time.Microsecond; b.run(uint32(pid), slice) {
					used[pid], total = used[pid]+slice, total+slice
				}
			}
			b.tick()
		}
		if percent := 100 * total.Seconds() / (ticks * time.Millisecond).Seconds(); math.Abs(percent-cpuPercent) > cpuPercent/20 {
			t.Errorf("seed %d: %d hogs got %.1f%%", seed, len(used), percent)
		}
		if slices.Min(used) < slices.Max(used)*2/3 {
			t.Errorf("seed %d: the shares are %v", seed, used)
		}
	}
}

func TestALightProcessGoesOnBesideHogs(t *testing.T) {
	const shell = 9
	b := newBench(rctl.User)
	for tick := range 30_000 {
		for pid := range uint32(4) {
			b.run(pid, time.Millisecond)
		}
		// A twentieth of the rate, once the hogs have been caught.
		if tick > 5000 && tick%200 == 0 {
			if b.run(shell, 2*time.Millisecond); b.paused[shell] {
				t.Fatalf("it was paused after %d ms", tick)
			}
		}
		b.tick()
	}
}

func TestNobodyIsSparedUnderARulePerProcess(t *testing.T) {
	b := newBench(rctl.Process)
	b.paid = b.now
	if b.run(1, 10*time.Millisecond); !b.paused[1] {
		t.Error("a process in debt runs on")
	}
}

func TestTheDeadTakeNoTurn(t *testing.T) {
	b := newBench(rctl.Process)
	b.paid = b.now
	for pid := range uint32(4) {
		b.run(pid, 10*time.Millisecond)
	}
	b.dead[0], b.dead[1] = true, true
	if b.tick(); len(b.paused) != 4 {
		t.Fatalf("in debt, only %v are paused", b.paused)
	}
	b.now = b.paid
	if b.tick(); !maps.Equal(b.paused, map[uint32]bool{3: true}) {
		t.Errorf("with the debt paid, %v are paused", b.paused)
	}
}

func TestOnlyALivingCrowdPaysOffALongDebtSlowly(t *testing.T) {
	for _, isCrowd := range []bool{true, false} {
		b := newBench(rctl.User)
		b.paid = b.now
		for pid := range uint32(100) {
			b.dead[pid] = !isCrowd
			b.run(pid, 40*time.Millisecond)
		}
		start, caught := b.now, len(b.paused)
		for len(b.paused) == caught {
			b.tick()
		}
		// The debt is 20 s.
		if waited := b.now - start; waited < 2*time.Second != isCrowd {
			t.Errorf("a crowd: %v; the first waited %v", isCrowd, waited)
		}
	}
}
