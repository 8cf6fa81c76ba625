//go:build guest

package freezer

import (
	"sync"
	"time"

	"corral/accounting/hook"
)

// IsSteady reports whether more than so many have been caught under a rule, and what they took meanwhile is paid for.
// Tests wait for that before they measure a rate.
func (f *Freezer) IsSteady(rule uint32, caught int) bool {
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	for key, q := range f.queues {
		if key.Rule == rule && q.caught() > caught && q.newcomers == 0 && q.debt(q.paid, hook.BootTime()) < 2*debtSlack {
			return true
		}
	}
	return false
}

// caught leaves out those that have only been spared so far.
func (q *queue) caught() (count int) {
	for _, t := range q.waiters {
		if t.pausedAt != 0 || t.releasedAt != 0 {
			count++
		}
	}
	return count
}

// Stall stops the reader of events at its next Throttle.
func (f *Freezer) Stall() (resume func()) {
	f.queuesMu.Lock()
	return sync.OnceFunc(f.queuesMu.Unlock)
}

// Pause is what an event would lead to.
func (f *Freezer) Pause(process hook.Identity, rule uint32, until time.Time) {
	f.pause(process, rule, until)
}

// Tag is in the names of its leaves.
func (f *Freezer) Tag() string { return f.tag }
