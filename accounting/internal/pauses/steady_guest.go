//go:build guest

package pauses

import "corral/accounting/internal/kernel"

// IsSteady reports whether more than so many have been caught under a rule, and what they took meanwhile is paid for.
// Tests wait for that before they measure a rate.
func (ts *Rates) IsSteady(rule uint32, caught int) bool {
	ts.Lock()
	defer ts.Unlock()
	for key, q := range ts.queues {
		if key.Rule == rule && q.caught() > caught && q.newcomers == 0 && q.debt(q.paid, kernel.BootTime()) < 2*debtSlack {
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
