package usage

import (
	"context"
	"maps"
	"math"
	"sync"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/proc"
	"corral/rules/rctl"
)

const (
	// fastestGrowth, in bytes a second, says how soon the room under an amount could be used up.
	fastestGrowth   = 4 << 30
	minLookInterval = time.Millisecond
	maxLookInterval = 250 * time.Millisecond
	// untoldTime outlasts the time for which the kernel keeps a process's growth to itself.
	untoldTime = 5 * time.Millisecond
	// walkLifetime is how long growth that is small beside the room needs no new walk.
	walkLifetime         = 5 * time.Second
	confirmationLifetime = 2 * time.Second
)

// growers are the processes that have grown while the kernel could not tell whether their subject
// is over an amount.
type growers struct {
	wake proc.Nudge

	mu      sync.Mutex
	all     map[hook.TotalKey]*grower
	watched bool
}

type grower struct {
	process hook.Identity
	amount  int64
	denies  bool
	at      time.Duration
	// uncertain is its growth since the subject was last known to be within, and latest that since the last look.
	uncertain, latest int64
}

// NoteGrowth takes an event of growth that only the real use can compare with the amount.
func (sm *SharedMemory) NoteGrowth(ctx context.Context, event *hook.Event, rule rctl.Rule) {
	t := sm.of(event.Subject, rule.Resource)
	all, key := &t.growers, hook.ShareOf(event)
	all.mu.Lock()
	defer all.mu.Unlock()
	if !all.watched {
		all.watched, all.all = true, map[hook.TotalKey]*grower{}
		sm.running.Go(func() { t.watch(ctx) })
	}
	if all.all[key] == nil {
		all.all[key] = &grower{process: event.Identity, amount: plan.AmountOf(rule), denies: rule.Action == rctl.Deny}
	}
	one, bytes := all.all[key], event.Growth()
	one.at, one.uncertain, one.latest = hook.BootTime(), one.uncertain+bytes, one.latest+bytes
	all.wake.Send()
}

func (all *growers) areWatched() bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.watched
}

func (all *growers) identities() (processes []hook.Identity) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, one := range all.all {
		processes = append(processes, one.process)
	}
	return processes
}

// watch looks for as long as there is growth to look into, or requests to refuse.
func (t *total) watch(ctx context.Context) {
	var walked <-chan struct{}
	var w watcher
	for urgent := false; ; {
		began := hook.BootTime()
		t.mu.Lock()
		sharing := t.lastWalk
		t.mu.Unlock()
		f := t.look(0)
		passed, room, needsWalk := w.blame(&t.growers, f, sharing, began, f.OfCgroup && t.subject.Kind == account.AccountKindJAIL)
		if len(passed) > 0 {
			t.shared.kernel.ConfirmUsage(passed, f.Use, hook.BootTime()+confirmationLifetime)
		}
		if needsWalk && walked == nil {
			why := routine
			// A copy counts as half its size.
			if 2*w.grown > room {
				why = mayBeOver
			}
			walked = t.walk(why, func() ([]Member, error) { return t.shared.MembersOf(t.subject) })
		}
		if !urgent && room < f.Use/2 {
			urgent = true
			_ = proc.TakeRealTimeThread()
		}
		soonest := time.Duration(float64(min(room, fastestGrowth)) / fastestGrowth * float64(time.Second))
		time.Sleep(min(max(soonest, minLookInterval, hook.BootTime()-began), maxLookInterval))

		patience := maxLookInterval
		if w.hasUntoldGrowth {
			patience = untoldTime
		}
		select {
		case <-ctx.Done():
			return
		case <-t.growers.wake:
		case <-walked:
			walked = nil
		case <-time.After(patience):
			if (f.Use <= w.deniedAbove || !t.shared.kernel.Plan().Has(w.denyRule)) && t.growers.end() {
				return
			}
		}
	}
}

// end stops the watch, unless there is growth to look into.
func (all *growers) end() bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.watched = len(all.all) > 0
	return !all.watched
}

// watcher is what one look leaves for the next.
type watcher struct {
	use      int64
	lastWalk *pageWalk
	// grown is the growth since that walk.
	grown           int64
	hasUntoldGrowth bool
	denyRule        uint32
	deniedAbove     int64
}

// blame returns the growers that passed an amount, and the room under the nearest amount.
func (w *watcher) blame(all *growers, f RealUse, s *pageWalk, began time.Duration, exact bool) (passed []hook.TotalKey, room int64, needsWalk bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	var most grower
	room = math.MaxInt64
	for key, one := range all.all {
		most.latest, most.uncertain = max(most.latest, one.latest), max(most.uncertain, one.uncertain)
		room = min(room, max(0, one.amount-f.Use))
		w.grown += one.latest
		if one.denies && (w.denyRule == 0 || one.amount <= w.deniedAbove) {
			w.denyRule, w.deniedAbove = key.Rule, one.amount
		}
	}
	walked := s != w.lastWalk
	if walked {
		w.grown = most.uncertain
	}
	knownAt := began
	if !exact && (s == nil || began-s.began > walkLifetime || w.grown > room/4) {
		if knownAt = 0; s != nil {
			knownAt = s.began
		}
	}
	w.hasUntoldGrowth = false
	maps.DeleteFunc(all.all, func(key hook.TotalKey, one *grower) bool {
		latest := one.latest
		one.latest = 0
		if f.Use > one.amount {
			// Of those that grew around the crossing, it is held against the ones that grew most.
			blamed := w.use > one.amount || 2*one.uncertain >= most.uncertain
			if !walked && w.use <= one.amount && most.latest > 0 {
				blamed = 2*latest >= most.latest
			}
			if blamed && one.uncertain >= residentStep {
				passed = append(passed, key)
				return true
			}
			return !blamed || began-one.at > confirmationLifetime
		}
		w.hasUntoldGrowth = w.hasUntoldGrowth || one.at+untoldTime > began
		needsWalk = needsWalk || one.at+untoldTime >= knownAt && knownAt != began
		return one.at+untoldTime < knownAt
	})
	w.use, w.lastWalk = f.Use, s
	return passed, room, needsWalk
}
