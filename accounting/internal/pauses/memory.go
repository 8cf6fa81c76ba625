package pauses

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"corral/accounting/internal/caps"
	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/measure"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/internal/pins"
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
	// pageOutTarget is the share of the amount that paging out aims for, to leave room to run.
	pageOutTarget = 0.9
	// maxStrikeRecords is when the records of processes that have ended are looked for.
	maxStrikeRecords = 1024
	// reportAfter tells a hold from a wait for paging out.
	reportAfter = time.Second
	// A process that is interrupted may grow by graceBytes, to get to its handler and clean up.
	graceBytes = 4 << 20
	maxGraces  = 2
)

// Memory holds the processes that have grown past a memoryuse:deny.
type Memory struct {
	kernel   *kernel.Objects
	failures *failures.Counter
	table    *table.InForce
	gauges   *measure.Gauges
	caps     *caps.Controllers
	pauser   *Pauser
	log      *slog.Logger
	running  sync.WaitGroup
	lines    *rate.Limiter

	mu       sync.Mutex
	records  map[kernel.ProcessID]*holdRecord
	excesses map[account.AccountMeterKey]*excess
}

func NewMemory(pauser *Pauser, controllers *caps.Controllers, gauges *measure.Gauges, log *slog.Logger) *Memory {
	return &Memory{
		kernel: pauser.kernel, failures: pauser.failures, table: pauser.table, gauges: gauges, caps: controllers, pauser: pauser, log: log,
		lines: rate.NewLimiter(1, 20), records: map[kernel.ProcessID]*holdRecord{}, excesses: map[account.AccountMeterKey]*excess{},
	}
}

// Wait returns when every hold has ended, which the end of its context brings about.
func (m *Memory) Wait() { m.running.Wait() }

// Held cannot go on under a memoryuse:deny.
type Held struct {
	Rule    rctl.Rule
	PID     int
	UID     uint32
	Command string
	Since   time.Time
}

type holdRecord struct {
	// cause is the latest event.
	cause           kernel.Event
	since, released time.Time
	active, logged  bool
	// A try is a strike if it left the process larger than ever, and did not merely bring its code back in.
	tries, strikes int
	largest        int64
	interruptions  interruptions
	// graceSize is the size up to which it is left alone.
	graceSize int64
}

// Held returns the processes that a memoryuse:deny keeps from running, the oldest first.
func (m *Memory) Held() (held []Held) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, record := range m.records {
		if hold, isHeld := m.describeHold(record); isHeld {
			held = append(held, hold)
		}
	}
	slices.SortFunc(held, func(a, b Held) int { return cmp.Or(a.Since.Compare(b.Since), a.PID-b.PID) })
	return held
}

func (m *Memory) describeHold(record *holdRecord) (Held, bool) {
	process := &record.cause.Identity
	rule, inForce := m.table.Load().Rules[record.cause.Rule]
	hold := Held{Rule: table.CloneFor(rule, process.Pid), PID: int(process.Pid), UID: record.cause.Ruid, Command: pins.Text(process.Comm[:]), Since: record.since}
	return hold, inForce && !record.since.IsZero() && time.Since(record.since) >= reportAfter &&
		(record.active || time.Since(record.released) < slowHoldPoll) && m.kernel.IsAlive(process)
}

// sizeOf is how much memory a process has taken, what it has put in tmpfs included.
func (m *Memory) sizeOf(process *kernel.Identity, rule uint32) int64 {
	entry, _ := m.kernel.LiveProcess(process)
	inquiry, _ := kernel.Lookup[account.AccountInquiry](m.kernel.Maps.Inquiries, kernel.InquiryKey(rule, process))
	return measure.PagesOf(entry).Size() + inquiry.Filed
}

// Hold pauses a process and pages it out, until the total is within the amount or it has served
// its penalty. It reports whether it did.
func (m *Memory) Hold(ctx context.Context, received kernel.Event, rule rctl.Rule) bool {
	// memory.high lets use pass the amount while it reclaims.
	if received.Usage-table.AmountOf(rule) < table.AmountOf(rule)/64 && m.caps.IsControlled(&received, rule) {
		return false
	}
	id, size := kernel.IDOf(&received.Identity), m.sizeOf(&received.Identity, received.Rule)
	m.mu.Lock()
	defer m.mu.Unlock()
	record := m.records[id]
	if record != nil && (record.active || size < record.graceSize) {
		return record.active
	}
	over := m.excessOf(ctx, &received, rule)
	if over.spares(size, received.Usage) {
		return false
	}
	if record == nil {
		if len(m.records)%maxStrikeRecords == 0 {
			maps.DeleteFunc(m.records, func(_ kernel.ProcessID, old *holdRecord) bool {
				return !old.active && !m.kernel.IsAlive(&old.cause.Identity)
			})
		}
		record = &holdRecord{}
		m.records[id] = record
	}
	if record.cause, record.active = received, true; record.since.IsZero() {
		record.since = time.Now()
	}
	m.pauser.Pause(received.Identity, received.Rule, time.Now().Add(holdLease))
	m.running.Go(func() {
		outcome := m.relieve(ctx, record, over)
		m.mu.Lock()
		defer m.mu.Unlock()
		record.active, record.released = false, time.Now()
		switch outcome {
		case relieved:
			delete(m.records, id)
		case served:
			if record.tries++; size > record.largest {
				record.strikes, record.largest = record.strikes+1, size
			}
		case interrupted:
			if record.interruptions.count <= maxGraces {
				record.graceSize = m.sizeOf(&received.Identity, received.Rule) + graceBytes
			}
		}
		m.pauser.Pause(received.Identity, received.Rule, time.Now())
	})
	return true
}

// PrepareHold makes the first pause immediate. Entering a leaf waits for the cgroup lock, so that
// wait is begun early, and the leaf is entered only close to the amount.
func (m *Memory) PrepareHold(received *kernel.Event, rule rctl.Rule) {
	pauser := m.pauser.current.Load()
	switch {
	case pauser == nil, m.caps.IsControlled(received, rule):
	case rule.Per != rctl.Process && m.sizeOf(&received.Identity, received.Rule) <= table.AmountOf(rule)/4:
		// What a process shares says nothing of how fast it grows.
	case received.Detail == 0:
		pauser.Anticipate()
	default:
		m.pauser.Pause(received.Identity, received.Rule, time.Now())
	}
}

type holdOutcome int

const (
	relieved holdOutcome = iota
	served
	interrupted
)

func (m *Memory) relieve(ctx context.Context, record *holdRecord, over *excess) holdOutcome {
	process, began := &record.cause.Identity, time.Now()
	useNow := func(maxAge time.Duration) int64 {
		entry, alive := m.kernel.LiveProcess(process)
		if !alive || ctx.Err() != nil || !slices.Contains(m.table.CoversOf(entry, rctl.MemoryUse), over.Cover) {
			return 0
		}
		m.pauser.Pause(*process, record.cause.Rule, time.Now().Add(holdLease))
		return over.use(maxAge)
	}
	// Faulting its own code back in is growth too. Paged out each time, it might never get further.
	if record.tries%2 == 0 {
		target, err := m.kernel.Acquire(process)
		if err == nil {
			err = target.PageOut(func() bool { return float64(useNow(0)) <= pageOutTarget*float64(over.amount) || m.isOutOfSwap(process) })
			target.Close()
		}
		m.failures.Note(failures.PageOut, err)
	}
	for poll := holdPoll; ; time.Sleep(poll) {
		use := useNow(poll)
		switch {
		case use <= over.amount:
			return relieved
		case record.interruptions.check(process):
			return interrupted
		case time.Since(began) > firstPenalty<<min(record.strikes, maxDoublings) && over.allowsAnotherTry(use):
			over.beginTry()
			return served
		case time.Since(record.since) >= reportAfter:
			poll = slowHoldPoll
			over.noteStuck()
			m.logHold(record, use)
		}
	}
}

func (m *Memory) logHold(record *holdRecord, use int64) {
	m.mu.Lock()
	hold, isHeld := m.describeHold(record)
	due := isHeld && !record.logged && m.lines.Allow()
	record.logged = record.logged || due
	m.mu.Unlock()
	if due {
		m.log.Warn("limits: a process is held until memory is freed or the rule is raised",
			"command", hold.Command, "pid", hold.PID, "uid", hold.UID, "rule", hold.Rule.String(), "usage", use)
	}
}

func (m *Memory) isOutOfSwap(id *kernel.Identity) bool {
	process, alive := m.kernel.LiveProcess(id)
	return alive && slices.ContainsFunc(m.table.CoversOf(process, rctl.SwapUse), func(c table.Cover) bool {
		return c.Rule.Action == rctl.Deny && uint64(m.kernel.Total(c.Holder, process, rctl.SwapUse)) >= c.Rule.Amount
	})
}
