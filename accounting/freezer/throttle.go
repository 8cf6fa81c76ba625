package freezer

import (
	"context"
	"maps"
	"slices"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/rules/rctl"
)

// Throttle takes a process that has run in debt, and reports whether it pauses it.
func (f *Freezer) Throttle(ctx context.Context, event *hook.Event, rule rctl.Rule) bool {
	// A controller lets the rest of the subject use the whole rate.
	inVain := f.cgroups.EnforcerOf(plan.Cover{Rule: rule, Subject: event.Subject}, nil).By == plan.Cgroup
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	key, now := hook.TotalOf(event), hook.BootTime()
	q := f.queues[key]
	if q == nil {
		q = newQueue(rule, now, f.kernel.IsAlive, func(process *hook.Identity) { f.pause(*process, key.Rule, time.Now()) })
		f.queues[key] = q
		f.running.Go(func() { f.serve(ctx, key, q) })
	}
	caught := q.catch(&event.Identity, event.PaidAt(), now, inVain)
	if caught {
		f.pause(event.Identity, key.Rule, time.Now().Add(untilItsTurn))
	}
	return caught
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
	wait := q.step(f.kernel.PaidAt(key), hook.BootTime(), func(debt time.Duration) bool { return f.kernel.Forgive(key, debt) })
	if wait == 0 || !f.kernel.Plan().Has(key.Rule) {
		delete(f.queues, key)
		return 0
	}
	return wait
}

// heedSignals lets run those that are interrupted or past their deadline, and forgets the idle.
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
		if t.checkedAt = now; now > t.deadline || t.interruptions.heed(&t.process) {
			f.queuesMu.Lock()
			if q.release(t, now); now <= t.deadline && t.interruptions.count <= maxGraces {
				t.graceUntil = hook.BootTime() + q.grace
			}
			f.queuesMu.Unlock()
		}
	}
}
