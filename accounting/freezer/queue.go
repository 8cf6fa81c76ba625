package freezer

import (
	"slices"
	"time"

	"corral/accounting/hook"
	"corral/internal/proc"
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

	// A light process goes on in spite of a debt, which the heavy ones wait for. So a shell stays usable beside
	// them. Each may use an allowance at once and lightShare of the rate, and all of them two allowances and
	// allLightShare. Of CPU time each gets at most mostLightCores, however large the rate.
	lightShare, allLightShare, mostLightCores = 1. / 8, 0.5, 0.1
	cpuAllowance                              = 2 * time.Second
	mostSparedCPU                             = 500 * time.Millisecond
	ioAllowance                               = 250 * time.Millisecond
	firstAllowance                            = 250 * time.Millisecond

	// An interrupted process runs this long, to get to its handler and clean up.
	cpuGrace, ioGrace = 500 * time.Millisecond, 20 * time.Millisecond

	// A crowd that turns busy at once runs until each has been caught. If that makes a long debt,
	// it is paid off a little at a time, and not by stopping them all.
	crowd         = 8
	longDebt      = 5 * time.Second
	mostArrears   = 55 * time.Second
	arrearsPaidAt = 0.01
)

// queue is the processes that share a rate and are in debt. It lets them run one by one: all at once,
// each would overdraw before it was paused again. It reads no clock and no map.
type queue struct {
	allowance, grace time.Duration
	lightRate        float64
	isAlive          func(*hook.Identity) bool
	thaw             func(*hook.Identity)
	// slack has been taken off every time that it is given for the payment of the debt.
	slack time.Duration
	// wake says that the lines are no longer empty.
	wake proc.Nudge

	waiters map[hook.ProcessID]*waiter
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
	process hook.Identity
	jail    uint32
	credit  credit
	// pausedAt is 0 while it runs.
	pausedAt              time.Duration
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

func newQueue(rule rctl.Rule, now time.Duration, isAlive func(*hook.Identity) bool, thaw func(*hook.Identity)) *queue {
	q := &queue{
		allowance: ioAllowance, grace: ioGrace, lightRate: lightShare, isAlive: isAlive, thaw: thaw, wake: proc.NewNudge(),
		waiters: map[hook.ProcessID]*waiter{}, spare: credit{firstAllowance, now}, arrears: credit{0, now},
	}
	if cores := float64(rule.Amount) / 100; rule.Per == rctl.Process || rule.Amount == 0 {
		q.allowance = 0
	} else if rule.Resource == rctl.PCPU {
		q.allowance = time.Duration(min(float64(cpuAllowance), float64(mostSparedCPU)/cores))
		q.lightRate = min(q.lightRate, mostLightCores/cores)
	}
	if rule.Resource == rctl.PCPU {
		q.grace = cpuGrace
	}
	return q
}

// catch takes a process that has run up a debt until paid, and reports whether to pause it.
func (q *queue) catch(process *hook.Identity, paid, now time.Duration) bool {
	used, fresh := max(0, paid-max(q.paid, now)), q.paid <= now+cpuSlack
	q.paid = max(q.paid, paid)
	if q.newcomers > 0 && paid-now > longDebt && used > 0 && q.grantsArrears && q.crowded {
		q.arrears = credit{min(paid-now-time.Second, mostArrears), now}
	}
	t := q.waiters[process.ID()]
	if t == nil {
		t = &waiter{process: *process, credit: credit{q.allowance, now}}
		q.waiters[process.ID()] = t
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
	} else if now-t.pausedAt < turnPoll {
		return false
	}
	t.pausedAt = now
	return true
}

// isCrowded tells a crowd from a series of brief processes, whose parent can be made to wait.
func (q *queue) isCrowded() bool {
	alive := 0
	for _, t := range q.lines[0][max(0, len(q.lines[0])-2*crowd):] {
		if q.isAlive(&t.process) {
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
	q.spare.update(now, allLightShare, -firstAllowance, 2*q.allowance)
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
		q.wake.Send()
	}
}

func (q *queue) release(t *waiter, now time.Duration) {
	for i := range q.lines {
		q.lines[i] = slices.DeleteFunc(q.lines[i], func(other *waiter) bool { return other == t })
	}
	t.pausedAt, t.releasedAt, t.credit = 0, now, credit{0, now}
	q.thaw(&t.process)
}

// step lets the next process run if the debt is paid, and returns when to look again, or 0 if the queue
// has been idle for long.
func (q *queue) step(paid, now time.Duration) time.Duration {
	debt := q.debt(paid, now)
	for debt <= 0 && len(q.lines[0])+len(q.lines[1]) > 0 {
		q.newcomers, q.nextLine = 0, 1-q.nextLine
		if line := q.lines[q.nextLine]; len(line) > 0 {
			next := line[0]
			if q.release(next, now); q.isAlive(&next.process) {
				return turnGap
			}
		}
	}
	switch {
	case debt > 0:
		return min(debt, turnPoll)
	case now-q.paid > queueLifetime:
		return 0
	}
	return time.Second
}
