package pauses

import (
	"context"
	"sync"
	"time"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/measure"
	"corral/accounting/internal/table"
	"corral/bpf/account"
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
)

// excess is a time in which a holder is over a memoryuse:deny.
type excess struct {
	memory *Memory
	table.Cover
	ruleID uint32
	amount int64
	// process is the holder, under a rule per process.
	process kernel.Identity
	began   time.Time
	// lastTry is the use above which nobody is let run again. Requests fail from a little below it.
	lastTry int64
	// asked has room for one request for sizes.
	asked chan struct{}

	// adjusting is held while memory.high is changed.
	adjusting sync.Mutex

	mu    sync.Mutex
	stuck bool
	// tried is when a large process last ran.
	tried time.Time
	// peak is the use that the large processes reached.
	peak int64
	// sizes are those of the members, or nil until they are known.
	sizes    []int64
	unmapped int64
}

// excessOf is called with m.mu held.
func (m *Memory) excessOf(ctx context.Context, received *kernel.Event, rule rctl.Rule) *excess {
	key := kernel.MeterKey(received)
	if over := m.excesses[key]; over != nil {
		return over
	}
	amount := table.AmountOf(rule)
	over := &excess{
		memory: m, Cover: table.Cover{Rule: rule, Holder: received.Subject}, ruleID: received.Rule, amount: amount,
		process: received.Identity, began: time.Now(), tried: time.Now(),
		lastTry: amount + amount/12, asked: make(chan struct{}, 1),
	}
	// The rule was set below what was in use.
	if received.Usage > over.lastTry {
		over.lastTry = received.Usage + amount/12
	}
	over.peak = over.lastTry
	m.excesses[key] = over
	m.running.Go(func() {
		over.follow(ctx)
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.excesses, key)
	})
	return over
}

func (x *excess) use(maxAge time.Duration) int64 {
	if x.Holder.Kind != account.AccountKindPROCESS {
		return x.memory.gauges.Of(x.Holder, rctl.MemoryUse).Look(maxAge).Use
	}
	if entry, alive := x.memory.kernel.LiveProcess(&x.process); alive {
		return entry.Usage.Memoryuse
	}
	return 0
}

func (x *excess) allowsAnotherTry(use int64) bool { return use <= x.lastTry }

// beginTry takes the login room away, or a process that is let run would use that up.
func (x *excess) beginTry() {
	x.adjusting.Lock()
	defer x.adjusting.Unlock()
	if x.memory.caps.IsRaised(x.Holder) {
		x.memory.caps.RaiseMemoryHigh(x.Holder, uint64(x.lastTry-x.amount/48))
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.tried = time.Now()
}

// leaveLoginRoom counts the room from where the large processes stopped.
func (x *excess) leaveLoginRoom(use int64) {
	x.adjusting.Lock()
	defer x.adjusting.Unlock()
	x.mu.Lock()
	if time.Since(x.tried) < overshootTime {
		x.peak = max(x.peak, use)
	}
	peak, due := x.peak, x.stuck && time.Since(x.tried) > tryTime
	x.mu.Unlock()
	if due {
		x.memory.caps.RaiseMemoryHigh(x.Holder, uint64(peak+loginRoom))
	}
}

func (x *excess) noteStuck() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.stuck = true
}

// spares reports whether a process of that size is small beside those that took the memory.
func (x *excess) spares(size, use int64) bool {
	if size > measure.SmallProcess || x.Holder.Kind == account.AccountKindPROCESS {
		return false
	}
	select {
	case x.asked <- struct{}{}:
	default:
	}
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

// follow lasts until the holder is within the amount. Once a process is stuck, memory.high is
// raised: it would stall the small processes too, and a pause holds the large ones.
func (x *excess) follow(ctx context.Context) {
	defer x.memory.caps.RaiseMemoryHigh(x.Holder, 0)
	for ctx.Err() == nil && x.memory.table.Load().Has(x.ruleID) {
		use := x.use(holdPoll)
		if use <= x.amount && time.Since(x.began) > holdPoll {
			return
		}
		x.leaveLoginRoom(use)
		select {
		case <-ctx.Done():
		case <-time.After(slowHoldPoll):
		case <-x.asked:
			began := time.Now()
			x.findSizes()
			time.Sleep(min(max(sizesRest*time.Since(began), holdPoll), sizesLifetime))
		}
	}
}

func (x *excess) findSizes() {
	members, err := x.memory.gauges.MembersOf(x.Holder)
	if err != nil {
		return
	}
	sizes, unmapped := make([]int64, len(members)), int64(0)
	f := x.memory.gauges.Of(x.Holder, rctl.MemoryUse).Look(holdPoll)
	for i := range members {
		sizes[i] = members[i].Size()
	}
	if f.OfCgroup {
		unmapped = max(0, f.Use-f.Sum)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.sizes, x.unmapped = sizes, unmapped
}
