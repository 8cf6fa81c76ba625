package freezer

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/rules/rctl"
)

const (
	// A process that grows while over a memoryuse:deny waits this long, and twice as long each
	// further time. One that needs a little gets it, and a runaway is stopped.
	firstPenalty = 50 * time.Millisecond
	maxDoublings = 24
	holdPoll     = 50 * time.Millisecond
	slowHoldPoll = 250 * time.Millisecond
	// holdLease is how far ahead a pause is renewed, so that one which is not renewed ends.
	holdLease = 2 * time.Second
	// tryLease outlasts the waits for systemd that come before a try.
	tryLease = 15 * time.Second
	// pageOutTarget is the share of the amount that paging out aims for, to leave room to run.
	pageOutTarget = 0.9
	// maxStrikeRecords is when the records of processes that have ended are looked for.
	maxStrikeRecords = 1024
	// reportAfter tells a hold from a wait for paging out.
	reportAfter = time.Second
	// A process that is interrupted may grow by graceBytes, to get to its handler and clean up.
	graceBytes = 4 << 20
	maxGraces  = 2
	// memory.high lets use pass the amount by 1/reclaimShare while it reclaims.
	reclaimShare = 64
	// Only a process with 1/nearShare of a shared amount to itself can soon take the rest.
	nearShare = 4
)

// Held is a process that cannot go on under a memoryuse:deny.
type Held struct {
	Rule    rctl.Rule `json:"rule"`
	PID     int       `json:"pid"`
	UID     uint32    `json:"uid"`
	Command string    `json:"command"`
	Since   time.Time `json:"since"`
}

type holdRecord struct {
	// cause is the latest event.
	cause            hook.Event
	since, released  time.Time
	active, reported bool
	// trying lasts from a try until the next hold.
	trying bool
	// A try is a strike if it left the process larger than ever, and did not merely bring its code back in.
	tries, strikes int
	largest        int64
	interruptions  interruptions
	// graceSize is the size up to which it is left alone.
	graceSize int64
}

func (r *holdRecord) mayTryAgain(over *excess, use int64, waited time.Duration) bool {
	return waited > firstPenalty<<min(r.strikes, maxDoublings) && use <= over.lastTry
}

func (r *holdRecord) noteTry(size int64) {
	r.trying = true
	if r.tries++; size > r.largest {
		r.strikes, r.largest = r.strikes+1, size
	}
}

// Held returns the processes that a memoryuse:deny keeps from running, the oldest first.
func (f *Freezer) Held() (held []Held) {
	f.holdsMu.Lock()
	defer f.holdsMu.Unlock()
	for _, record := range f.holds {
		if hold, isHeld := f.describeHold(record); isHeld {
			held = append(held, hold)
		}
	}
	slices.SortFunc(held, func(a, b Held) int { return cmp.Or(a.Since.Compare(b.Since), a.PID-b.PID) })
	return held
}

func (f *Freezer) describeHold(record *holdRecord) (Held, bool) {
	process := &record.cause.Identity
	rule, inForce := f.kernel.Plan().ByID[record.cause.Rule]
	hold := Held{Rule: rule.CloneFor(process.Pid), PID: int(process.Pid), UID: plan.RealUID(record.cause.Ruid), Command: pins.Text(process.Comm[:]), Since: record.since}
	return hold, inForce && !record.since.IsZero() && time.Since(record.since) >= reportAfter &&
		(record.active || time.Since(record.released) < slowHoldPoll) && f.kernel.IsAlive(process)
}

// sizeOf is how much memory a process has taken, what it has put in tmpfs included.
func (f *Freezer) sizeOf(event *hook.Event) int64 {
	entry, _ := f.kernel.LiveProcess(&event.Identity)
	return usage.PagesOf(entry).Size() + f.kernel.InTmpfs(hook.ShareOf(event))
}

// hasMemoryHigh reports whether the process of an event is in a cgroup that has the rule's amount.
func (f *Freezer) hasMemoryHigh(event *hook.Event, rule rctl.Rule) bool {
	return f.cgroups.EnforcerOf(plan.Cover{Rule: rule, Subject: event.Subject}, &event.Identity).File != ""
}

// Hold pauses a process and pages it out, until the total is within the amount or it has served
// its penalty. It reports whether it did.
func (f *Freezer) Hold(ctx context.Context, event hook.Event, rule rctl.Rule) bool {
	if event.Usage-plan.AmountOf(rule) < plan.AmountOf(rule)/reclaimShare && f.hasMemoryHigh(&event, rule) {
		return false
	}
	id, size := event.Identity.ID(), f.sizeOf(&event)
	f.holdsMu.Lock()
	defer f.holdsMu.Unlock()
	record := f.holds[id]
	if record != nil && (record.active || size < record.graceSize) {
		return record.active
	}
	over := f.excessOf(ctx, &event, rule)
	if over.spares(size, event.Usage) {
		return false
	}
	if record == nil {
		if len(f.holds)%maxStrikeRecords == 0 {
			maps.DeleteFunc(f.holds, func(_ hook.ProcessID, old *holdRecord) bool {
				return !old.active && !f.kernel.IsAlive(&old.cause.Identity)
			})
		}
		record = &holdRecord{}
		f.holds[id] = record
	}
	if record.trying {
		over.noteRun()
	}
	if record.cause, record.active, record.trying = event, true, false; record.since.IsZero() {
		record.since = time.Now()
	}
	f.pause(event.Identity, event.Rule, time.Now().Add(holdLease))
	f.running.Go(func() {
		outcome := f.relieve(ctx, record, over)
		if outcome == served {
			defer f.holdIfStalled(ctx, event, over)
		}
		f.holdsMu.Lock()
		defer f.holdsMu.Unlock()
		record.active, record.released = false, time.Now()
		switch outcome {
		case relieved:
			delete(f.holds, id)
		case served:
			record.noteTry(size)
		case interrupted:
			if record.interruptions.count <= maxGraces {
				record.graceSize = f.sizeOf(&event) + graceBytes
			}
		}
		f.pause(event.Identity, event.Rule, time.Now())
	})
	return true
}

// holdIfStalled follows a try. Over memory.high, a process can spend all its time on faulting its code back in, and
// never grow enough for another event.
func (f *Freezer) holdIfStalled(ctx context.Context, event hook.Event, over *excess) {
	if !f.hasMemoryHigh(&event, over.Rule) {
		return
	}
	proc.Sleep(ctx, reportAfter)
	if event.Usage = f.use(over, holdPoll); ctx.Err() == nil && event.Usage > over.amount && f.kernel.IsAlive(&event.Identity) && proc.IsOverMemoryHigh(int(event.Identity.Pid)) {
		f.Hold(ctx, event, over.Rule)
	}
}

// PrepareHold makes the first pause immediate. Entering a leaf waits for the cgroup lock, so that
// wait is begun early, and the leaf is entered only close to the amount.
func (f *Freezer) PrepareHold(event *hook.Event, rule rctl.Rule) {
	pauser := f.pauser.Load()
	switch {
	case pauser == nil, f.hasMemoryHigh(event, rule):
	case rule.Per != rctl.Process && f.sizeOf(event) <= plan.AmountOf(rule)/nearShare:
		// What a process shares says nothing of how fast it grows.
	case !event.IsImminent():
		pauser.Anticipate()
	default:
		f.pause(event.Identity, event.Rule, time.Now())
	}
}

type holdOutcome int

const (
	relieved holdOutcome = iota
	served
	interrupted
)

func (f *Freezer) relieve(ctx context.Context, record *holdRecord, over *excess) holdOutcome {
	process, began := &record.cause.Identity, time.Now()
	useNow := func(maxAge time.Duration) int64 {
		entry, alive := f.kernel.LiveProcess(process)
		if !alive || ctx.Err() != nil || !slices.Contains(f.kernel.Covers(entry, rctl.MemoryUse), over.Cover) {
			return 0
		}
		f.pause(*process, record.cause.Rule, time.Now().Add(holdLease))
		return f.use(over, maxAge)
	}
	// Faulting its own code back in is growth too. Paged out each time, it might never get further.
	if record.tries%2 == 0 {
		target, err := f.kernel.OpenProcess(process)
		if err == nil {
			err = target.PageOut(func() bool { return float64(useNow(0)) <= pageOutTarget*float64(over.amount) || f.isOutOfSwap(process) })
			target.Close()
		}
		f.kernel.Failures.Note(hook.FailedPageOut, err)
	}
	for poll := holdPoll; ; time.Sleep(poll) {
		use := useNow(poll)
		switch {
		case use <= over.amount:
			return relieved
		case record.interruptions.heed(process):
			return interrupted
		case record.mayTryAgain(over, use, time.Since(began)):
			f.pause(*process, record.cause.Rule, time.Now().Add(tryLease))
			f.beginTry(over)
			return served
		case time.Since(record.since) >= reportAfter:
			poll = slowHoldPoll
			over.noteStuck()
			f.reportHold(record, use)
		}
	}
}

func (f *Freezer) reportHold(record *holdRecord, use int64) {
	f.holdsMu.Lock()
	_, isHeld := f.describeHold(record)
	due, event := isHeld && !record.reported, record.cause
	record.reported = record.reported || due
	f.holdsMu.Unlock()
	if event.Usage = use; due {
		f.report(event)
	}
}

func (f *Freezer) isOutOfSwap(id *hook.Identity) bool {
	process, alive := f.kernel.LiveProcess(id)
	return alive && slices.ContainsFunc(f.kernel.Covers(process, rctl.SwapUse), func(c plan.Cover) bool {
		return c.Rule.Action == rctl.Deny && uint64(f.kernel.Total(c.Subject, process, rctl.SwapUse)) >= c.Rule.Amount
	})
}
