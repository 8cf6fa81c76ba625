package freezer

import (
	"context"
	"maps"
	"runtime"
	"slices"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/rules/rctl"
)

// Throttle takes a process that has run in debt, and reports whether it pauses it.
//
// A subject that has a cpu.max may keep a debt, which is more than that lets it make. So only what gets past the
// controller leads to pauses: real-time tasks, and processes outside its cgroups.
func (f *Freezer) Throttle(ctx context.Context, event *hook.Event, rule rctl.Rule, hasQuota bool) bool {
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	key, now := hook.TotalOf(event), hook.BootTime()
	if f.letsStop(key, event.Jail, event.PaidAt(), now) {
		return false
	}
	q := f.queues[key]
	var slack time.Duration
	if hasQuota {
		if slack = quotaSlack(rule); event.PaidAt()-slack <= now+cpuSlack {
			return false
		}
	}
	if q == nil {
		q = newQueue(rule, now, f.kernel.IsAlive, func(process *hook.Identity) { f.pause(*process, key.Rule, time.Now()) })
		f.queues[key] = q
		f.running.Go(func() { f.serve(ctx, key, q) })
	}
	q.slack = slack
	caught := q.catch(&event.Identity, event.PaidAt()-slack, now)
	if caught {
		q.waiters[event.Identity.ID()].jail = event.Jail
		f.pause(event.Identity, key.Rule, time.Now().Add(untilItsTurn))
	}
	return caught
}

// quotaSlack is the most debt that cpu.max lets pass: some periods, and a tick on each CPU.
func quotaSlack(rule rctl.Rule) time.Duration {
	const longestTick = 10 * time.Millisecond
	return time.Second + time.Duration(runtime.NumCPU())*longestTick*100/time.Duration(plan.AmountOf(rule))
}

func (f *Freezer) serve(ctx context.Context, key hook.TotalKey, q *queue) {
	for wait := f.step(key, q); wait > 0; wait = f.step(key, q) {
		select {
		case <-ctx.Done():
			return
		case <-q.wake:
		case <-time.After(wait):
		}
		f.heedSignals(q)
	}
}

// step returns 0 when it has ended the queue.
func (f *Freezer) step(key hook.TotalKey, q *queue) time.Duration {
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	wait := q.step(f.kernel.PaidAt(key)-q.slack, hook.BootTime())
	if wait == 0 || !f.kernel.Plan().Has(key.Rule) {
		delete(f.queues, key)
		return 0
	}
	return wait
}

// heedSignals lets run those that are interrupted, and forgets the idle.
func (f *Freezer) heedSignals(q *queue) {
	now := hook.BootTime()
	if now-q.signalsChecked < turnPoll {
		return
	}
	q.signalsChecked = now
	f.queuesMu.Lock()
	maps.DeleteFunc(q.waiters, func(_ hook.ProcessID, t *waiter) bool { return t.pausedAt == 0 && now-t.credit.at > queueLifetime })
	waiting := slices.DeleteFunc(slices.Concat(q.lines[:]...), func(t *waiter) bool { return now-t.pausedAt < turnPoll })
	f.queuesMu.Unlock()
	slices.SortFunc(waiting, func(a, b *waiter) int { return int(a.checkedAt - b.checkedAt) })
	for _, t := range waiting[:min(len(waiting), signalChecks)] {
		if t.checkedAt = now; t.interruptions.heed(&t.process) {
			f.queuesMu.Lock()
			if q.release(t, now); t.interruptions.count <= maxGraces {
				t.graceUntil = hook.BootTime() + q.grace
			}
			f.queuesMu.Unlock()
		}
	}
}
