package freezer

import (
	"maps"
	"slices"
	"time"

	"corral/accounting/hook"
	"corral/bpf/account"
)

const (
	// stopGrace is the longest that a runtime waits by default before it kills.
	stopGrace = 30 * time.Second
	// mostSharedDebt bounds what a stopping container leaves for others to wait out.
	mostSharedDebt = time.Minute
)

// LetStop frees the cgroups of a container from pauses for a rate, since its runtime has told it to end.
func (f *Freezer) LetStop(cgroups []uint32) {
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	now := hook.BootTime()
	maps.DeleteFunc(f.stopping, func(_ uint32, until time.Duration) bool { return until < now })
	for _, id := range cgroups {
		f.stopping[id] = now + stopGrace
	}
	for key, q := range f.queues {
		for _, t := range slices.Concat(q.lines[:]...) {
			if f.letsStop(key, t.jail, q.paid, now) {
				q.release(t, now)
			}
		}
	}
}

// letsStop forgives a debt that is the container's alone, or one that survives the signal would have to wait it out.
func (f *Freezer) letsStop(total hook.TotalKey, jail uint32, paid, now time.Duration) bool {
	if now >= f.stopping[jail] {
		return false
	}
	if kind := total.Holder.Kind; kind == account.AccountKindPROCESS || kind == account.AccountKindJAIL && now < f.stopping[total.Holder.Id] {
		f.kernel.Forgive(total)
		return true
	}
	return paid-now < mostSharedDebt
}
