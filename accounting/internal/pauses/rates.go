package pauses

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"corral/accounting/internal/caps"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// Use and debt are times here: how long the rule's rate takes to earn them.
const (
	// turnGap is how long a process gets to make a debt before the next one is let run too.
	turnGap = 10 * time.Millisecond
	// These are the debts that the kernel lets pass: of CPU time, and the largest.
	cpuSlack, debtSlack = 40 * time.Millisecond, 100 * time.Millisecond
	turnPoll            = 250 * time.Millisecond
	// signalChecks is how many waiting processes are checked for signals in each turnPoll.
	signalChecks = 16
	// untilItsTurn is a pause that is ended by a call.
	untilItsTurn  = 24 * time.Hour
	queueLifetime = 5 * time.Second

	// A light process goes on in spite of a debt, which the heavy ones wait for. Each may use an
	// allowance at once and an eighth of the rate, and all of them two allowances and half of it.
	cpuAllowance   = 2 * time.Second
	mostSparedCPU  = 500 * time.Millisecond
	ioAllowance    = 250 * time.Millisecond
	firstAllowance = 250 * time.Millisecond

	// An interrupted process runs this long, to get to its handler and clean up.
	cpuGrace, ioGrace = 500 * time.Millisecond, 20 * time.Millisecond

	// A crowd that turns busy at once runs until each has been caught. If that makes a long debt,
	// it is paid off a little at a time, and not by stopping them all.
	crowd         = 8
	longDebt      = 5 * time.Second
	mostArrears   = 55 * time.Second
	arrearsPaidAt = 0.01
	// The kernel forgives a debt past a minute, so arrears must leave room for the turns to come.
	keptArrears = 5 * time.Second
)

// Rates pauses the processes that share a rate and are in debt, and lets them run one by one:
// all at once, each would overdraw before it was paused again.
type Rates struct {
	kernel  *kernel.Objects
	table   *table.InForce
	caps    *caps.Controllers
	pauser  *Pauser
	running sync.WaitGroup

	sync.Mutex
	queues map[account.AccountMeterKey]*queue
}

func NewRates(pauser *Pauser, controllers *caps.Controllers) *Rates {
	return &Rates{kernel: pauser.kernel, table: pauser.table, caps: controllers, pauser: pauser, queues: map[account.AccountMeterKey]*queue{}}
}

// Wait returns when every queue has ended, which the end of its context brings about.
func (ts *Rates) Wait() { ts.running.Wait() }

// queue is the processes that draw on one meter.
type queue struct {
	rates     *Rates
	key       account.AccountMeterKey
	allowance time.Duration
	grace     time.Duration
	lightRate float64
	wake      chan struct{}

	// These are guarded by the lock of Rates.
	waiters map[kernel.ProcessID]*waiter
	// The lines take turns. The first has those who had not been paused lately.
	lines     [2][]*waiter
	nextLine  int
	paid      time.Duration
	spare     credit
	newcomers int
	// arrears is the part of the debt that nobody waits for.
	arrears        credit
	grantsArrears  bool
	crowded        bool
	signalsChecked time.Duration
}

type waiter struct {
	process kernel.Identity
	credit  credit
	// pausedAt is 0 while it runs. Past its deadline it is let run, debt or not.
	pausedAt, deadline    time.Duration
	releasedAt, checkedAt time.Duration
	graceUntil            time.Duration
	interruptions         interruptions
}

// credit is an amount that changes steadily.
type credit struct{ amount, at time.Duration }

func (c *credit) update(now time.Duration, rate float64, least, most time.Duration) time.Duration {
	c.amount, c.at = min(max(c.amount, least)+time.Duration(rate*float64(now-c.at)), most), now
	return c.amount
}

func (ts *Rates) queueFor(ctx context.Context, received *kernel.Event, rule rctl.Rule, now time.Duration) *queue {
	key := kernel.MeterKey(received)
	if q := ts.queues[key]; q != nil {
		return q
	}
	q := &queue{
		rates: ts, key: key, allowance: ioAllowance, grace: ioGrace, lightRate: 1. / 8, wake: make(chan struct{}, 1),
		waiters: map[kernel.ProcessID]*waiter{}, spare: credit{firstAllowance, now}, arrears: credit{0, now},
	}
	if cores := float64(rule.Amount) / 100; rule.Per == rctl.Process || rule.Amount == 0 {
		q.allowance = 0
	} else if rule.Resource == rctl.PCPU {
		q.allowance = time.Duration(min(float64(cpuAllowance), float64(mostSparedCPU)/cores))
		q.lightRate = min(q.lightRate, 0.1/cores)
	}
	if rule.Resource == rctl.PCPU {
		q.grace = cpuGrace
	}
	ts.queues[key] = q
	ts.running.Go(func() { q.serve(ctx) })
	return q
}

// AwaitTurn takes a process that has run in debt, and reports whether it pauses it.
func (ts *Rates) AwaitTurn(ctx context.Context, received *kernel.Event, rule rctl.Rule) bool {
	// A controller lets the rest of the holder use the whole rate, so the debt may never be paid.
	inVain := ts.caps.HasController(received.Subject, rule)
	ts.Lock()
	defer ts.Unlock()
	now, paid := kernel.BootTime(), time.Duration(received.Detail)
	q := ts.queueFor(ctx, received, rule, now)
	used, fresh := max(0, paid-max(q.paid, now)), q.paid <= now+cpuSlack
	q.paid = max(q.paid, paid)
	if q.newcomers > 0 && paid-now > longDebt && used > 0 && q.grantsArrears && q.crowded {
		q.arrears = credit{min(paid-now-time.Second, mostArrears), now}
	}
	t := q.waiters[kernel.IDOf(&received.Identity)]
	if t == nil {
		t = &waiter{process: received.Identity, credit: credit{q.allowance, now}}
		q.waiters[kernel.IDOf(&t.process)] = t
	}
	// Nobody was told of for the first of a debt, which a process that has been idle will not have made.
	if fresh && now-t.releasedAt > time.Second {
		used = max(0, min(used, paid-now-cpuSlack))
	}
	debt := q.debt(paid, now)
	if t.pausedAt == 0 && (now < t.graceUntil || q.arrears.amount > 0 && debt <= debtSlack || q.spares(t, used, debt, now)) {
		return false
	}
	if t.pausedAt == 0 {
		q.add(t, now)
		if t.deadline = now + untilItsTurn; inVain {
			t.deadline = paid
		}
	} else if now-t.pausedAt < turnPoll {
		return false
	}
	t.pausedAt = now
	ts.pauser.Pause(t.process, q.key.Rule, time.Now().Add(untilItsTurn))
	return true
}

// isCrowded tells a crowd from a series of brief processes, whose parent can be made to wait.
func (q *queue) isCrowded() bool {
	alive := 0
	for _, t := range q.lines[0][max(0, len(q.lines[0])-2*crowd):] {
		if q.rates.kernel.IsAlive(&t.process) {
			alive++
		}
	}
	return alive >= crowd
}

func (q *queue) debt(paid, now time.Duration) time.Duration {
	q.arrears.amount = max(0, q.arrears.update(now, -arrearsPaidAt, 0, paid-now+time.Second))
	return paid - now - q.arrears.amount
}

func (q *queue) spares(t *waiter, used, debt, now time.Duration) bool {
	t.credit.update(now, q.lightRate, 0, q.allowance)
	if t.credit.amount -= used; t.credit.amount <= 0 {
		return false
	}
	q.spare.update(now, 0.5, -firstAllowance, 2*q.allowance)
	q.spare.amount -= used
	return q.spare.amount > 0 && debt <= 2*q.allowance
}

func (q *queue) add(t *waiter, now time.Duration) {
	line := 0
	if t.releasedAt == 0 {
		if q.newcomers++; q.newcomers == 1 {
			q.grantsArrears, q.crowded = q.arrears.amount == 0, false
		}
		defer func() { q.crowded = q.crowded || q.newcomers%crowd == 0 && q.isCrowded() }()
	} else if now-t.releasedAt < time.Second {
		line = 1
	}
	if q.lines[line] = append(q.lines[line], t); len(q.lines[0])+len(q.lines[1]) == 1 {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
}

func (q *queue) release(t *waiter, now time.Duration) {
	for i := range q.lines {
		q.lines[i] = slices.DeleteFunc(q.lines[i], func(other *waiter) bool { return other == t })
	}
	t.pausedAt, t.releasedAt, t.credit = 0, now, credit{0, now}
	q.rates.pauser.Pause(t.process, q.key.Rule, time.Now())
}

func (q *queue) serve(ctx context.Context) {
	for wait, goesOn := q.step(); goesOn; wait, goesOn = q.step() {
		select {
		case <-ctx.Done():
			return
		case <-q.wake:
		case <-time.After(wait):
		}
		q.heedSignals()
	}
}

// step lets the next process run if the debt is paid, and returns when to look again.
func (q *queue) step() (wait time.Duration, goesOn bool) {
	q.rates.Lock()
	defer q.rates.Unlock()
	meter, _ := kernel.Lookup[account.AccountMeter](q.rates.kernel.Maps.Meters, q.key)
	now := kernel.BootTime()
	debt := q.debt(time.Duration(meter.PaidNs), now)
	if forgiven := q.arrears.amount - keptArrears; debt <= 0 && forgiven > 0 {
		meter.PaidNs -= int64(forgiven)
		if q.rates.kernel.Maps.Meters.Put(&q.key, &meter) == nil {
			q.arrears.amount, q.paid = keptArrears, q.paid-forgiven
		}
	}
	for debt <= 0 && len(q.lines[0])+len(q.lines[1]) > 0 {
		q.newcomers, q.nextLine = 0, 1-q.nextLine
		if line := q.lines[q.nextLine]; len(line) > 0 {
			next := line[0]
			if q.release(next, now); q.rates.kernel.IsAlive(&next.process) {
				return turnGap, true
			}
		}
	}
	if !q.rates.table.Load().Has(q.key.Rule) || debt <= 0 && now-q.paid > queueLifetime {
		delete(q.rates.queues, q.key)
		return 0, false
	}
	if debt <= 0 {
		return time.Second, true
	}
	return min(debt, turnPoll), true
}

// heedSignals lets run those that are interrupted or past their deadline, and forgets the idle.
func (q *queue) heedSignals() {
	now := kernel.BootTime()
	if now-q.signalsChecked < turnPoll {
		return
	}
	q.signalsChecked = now
	q.rates.Lock()
	maps.DeleteFunc(q.waiters, func(_ kernel.ProcessID, t *waiter) bool { return t.pausedAt == 0 && now-t.credit.at > queueLifetime })
	waiting := slices.DeleteFunc(slices.Concat(q.lines[:]...), func(t *waiter) bool { return now-t.pausedAt < turnPoll })
	q.rates.Unlock()
	slices.SortFunc(waiting, func(a, b *waiter) int { return int(a.checkedAt - b.checkedAt) })
	for _, t := range waiting[:min(len(waiting), signalChecks)] {
		if t.checkedAt = now; now > t.deadline || t.interruptions.check(&t.process) {
			q.rates.Lock()
			if q.release(t, now); now <= t.deadline && t.interruptions.count <= maxGraces {
				t.graceUntil = kernel.BootTime() + q.grace
			}
			q.rates.Unlock()
		}
	}
}
