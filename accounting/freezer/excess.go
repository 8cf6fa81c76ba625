package freezer

import (
	"context"
	"sync"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/bpf/account"
	"corral/internal/proc"
	"corral/rules/rctl"
)

const (
	// loginRoom is what small processes may add, so that the owner can log in and end the large one.
	loginRoom = 16 << 20
	// overshootTime is how long it can take until the large ones have all stopped.
	overshootTime = 2 * time.Second
	// tryTime is how long a process that is let run again takes to be paused, on a slow day.
	tryTime       = 500 * time.Millisecond
	sizesLifetime = time.Second
	// sizesRest keeps finding the sizes to a share of a core.
	sizesRest = 4
	// A process that is over by 1/lastTryShare of the amount stays paused. That is a little past the sixteenth
	// at which the kernel fails requests, so that a program which can handle ENOMEM gets to see it.
	lastTryShare = 12
)

// excess is a time in which a subject is over a memoryuse:deny.
type excess struct {
	plan.Cover
	ruleID uint32
	amount int64
	// process is the subject, under a rule per process.
	process hook.Identity
	began   time.Time
	// lastTry is the use above which nobody is let run again. Requests fail from a little below it.
	lastTry int64
	// asked has room for one request for sizes.
	asked proc.Nudge

	// adjusting is held while memory.high is changed.
	adjusting sync.Mutex

	mu    sync.Mutex
	stuck bool
	// tried is when a large process last ran.
	tried time.Time
	// peak is the use that the large processes reached. It is settled by the first look after they have stopped,
	// however late that comes.
	peak    int64
	settled bool
	// sizes are those of the members, or nil until they are known.
	sizes    []int64
	unmapped int64
}

func newExcess(event *hook.Event, rule rctl.Rule) *excess {
	amount := plan.AmountOf(rule)
	over := &excess{
		Cover: plan.Cover{Rule: rule, Subject: event.Subject}, ruleID: event.Rule, amount: amount,
		process: event.Identity, began: time.Now(), tried: time.Now(), lastTry: amount + amount/lastTryShare, asked: proc.NewNudge(),
	}
	// The rule was set below what was in use, so the margin counts from there.
	if event.Usage > over.lastTry {
		over.lastTry = event.Usage + amount/lastTryShare
	}
	over.peak = over.lastTry
	return over
}

// excessOf is called with holdsMu held.
func (f *Freezer) excessOf(ctx context.Context, event *hook.Event, rule rctl.Rule) *excess {
	key := hook.TotalOf(event)
	if f.excesses[key] == nil {
		over := newExcess(event, rule)
		f.excesses[key] = over
		f.running.Go(func() {
			f.follow(ctx, over)
			f.holdsMu.Lock()
			defer f.holdsMu.Unlock()
			delete(f.excesses, key)
		})
	}
	return f.excesses[key]
}

func (f *Freezer) use(x *excess, maxAge time.Duration) int64 {
	if x.Subject.Kind != account.AccountKindPROCESS {
		return f.memory.Look(x.Subject, rctl.MemoryUse, maxAge).Use
	}
	if entry, alive := f.kernel.LiveProcess(&x.process); alive {
		return entry.Usage.Memoryuse
	}
	return 0
}

// beginTry takes the login room away, or a process that is let run would use that up.
func (f *Freezer) beginTry(x *excess) {
	x.adjusting.Lock()
	defer x.adjusting.Unlock()
	if f.cgroups.IsRaised(x.Subject) {
		// To where requests fail.
		f.cgroups.RaiseMemoryHigh(x.Subject, uint64(x.lastTry-x.amount/48))
	}
	x.noteRun()
}

// noteRun is for both ends of a try: memory.high may have been raised again between them.
func (x *excess) noteRun() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.tried, x.settled = time.Now(), false
}

// highWithLoginRoom returns the memory.high that is due, or 0. The room counts from where the large processes stopped.
func (x *excess) highWithLoginRoom(use int64) uint64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.settled {
		x.peak, x.settled = max(x.peak, use), time.Since(x.tried) >= overshootTime
	}
	if !x.stuck || time.Since(x.tried) <= tryTime {
		return 0
	}
	return uint64(x.peak + loginRoom)
}

func (x *excess) noteStuck() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.stuck = true
}

// spares reports whether a process of that size is small beside those that took the memory.
func (x *excess) spares(size, use int64) bool {
	if size > usage.SmallProcess || x.Subject.Kind == account.AccountKindPROCESS {
		return false
	}
	x.asked.Send()
	x.mu.Lock()
	defer x.mu.Unlock()
	taken := x.unmapped
	for _, other := range x.sizes {
		if other > 2*size {
			taken += other
		}
	}
	return use <= x.peak+loginRoom && (x.sizes == nil || taken >= x.amount/2)
}

// follow lasts until the subject is within the amount. Once a process is stuck, memory.high is
// raised: it would stall the small processes too, and a pause holds the large ones.
func (f *Freezer) follow(ctx context.Context, x *excess) {
	defer f.cgroups.RaiseMemoryHigh(x.Subject, 0)
	for ctx.Err() == nil && f.kernel.Plan().Has(x.ruleID) {
		use := f.use(x, holdPoll)
		if use <= x.amount && time.Since(x.began) > holdPoll {
			return
		}
		x.adjusting.Lock()
		if high := x.highWithLoginRoom(use); high != 0 {
			f.cgroups.RaiseMemoryHigh(x.Subject, high)
		}
		x.adjusting.Unlock()
		select {
		case <-ctx.Done():
		case <-time.After(slowHoldPoll):
		case <-x.asked:
			began := time.Now()
			f.findSizes(x)
			time.Sleep(min(max(sizesRest*time.Since(began), holdPoll), sizesLifetime))
		}
	}
}

func (f *Freezer) findSizes(x *excess) {
	members, err := f.memory.MembersOf(x.Subject)
	if err != nil {
		return
	}
	sizes, unmapped := make([]int64, len(members)), int64(0)
	found := f.memory.Look(x.Subject, rctl.MemoryUse, holdPoll)
	for i := range members {
		sizes[i] = members[i].Size()
	}
	if found.OfCgroup {
		unmapped = max(0, found.Use-found.Sum)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.sizes, x.unmapped = sizes, unmapped
}
