package measure

import (
	"context"
	"maps"
	"math"
	"sync"
	"time"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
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
	walkLifetime    = 5 * time.Second
	verdictLifetime = 2 * time.Second
)

// growers are the processes that have grown while the kernel could not tell whether their holder
// is over an amount.
type growers struct {
	wake chan struct{}

	mu      sync.Mutex
	all     map[account.AccountMeterKey]*grower
	watched bool
}

type grower struct {
	process kernel.Identity
	amount  int64
	denies  bool
	at      time.Duration
	// unjudged is its growth since the holder was last known to be within, and latest that since the last look.
	unjudged, latest int64
}

// NoteGrowth takes an event of growth that only the real use can judge.
func (gs *Gauges) NoteGrowth(ctx context.Context, received *kernel.Event, rule rctl.Rule) {
	g := gs.Of(received.Subject, rule.Resource)
	all, key := &g.growers, kernel.InquiryKey(received.Rule, &received.Identity)
	all.mu.Lock()
	defer all.mu.Unlock()
	if !all.watched {
		all.watched, all.all = true, map[account.AccountMeterKey]*grower{}
		gs.running.Go(func() { g.watch(ctx) })
	}
	if all.all[key] == nil {
		all.all[key] = &grower{process: received.Identity, amount: table.AmountOf(rule), denies: rule.Action == rctl.Deny}
	}
	one, bytes := all.all[key], int64(received.Detail)
	one.at, one.unjudged, one.latest = kernel.BootTime(), one.unjudged+bytes, one.latest+bytes
	select {
	case all.wake <- struct{}{}:
	default:
	}
}

func (all *growers) areWatched() bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.watched
}

func (all *growers) identities() (processes []kernel.Identity) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, one := range all.all {
		processes = append(processes, one.process)
	}
	return processes
}

// watch looks for as long as there is growth to judge, or requests to refuse.
func (g *Gauge) watch(ctx context.Context) {
	var walked <-chan struct{}
	var w watcher
	for urgent := false; ; {
		began := kernel.BootTime()
		g.mu.Lock()
		sharing := g.lastWalk
		g.mu.Unlock()
		f := g.Look(0)
		verdicts, room, needsWalk := w.judge(&g.growers, f, sharing, began, f.OfCgroup && g.holder.Kind == account.AccountKindJAIL)
		g.gauges.deliver(verdicts, f.Use)
		if needsWalk && walked == nil {
			why := routine
			// A copy counts as half its size.
			if 2*w.grown > room {
				why = mayBeOver
			}
			walked = g.walk(why, func() ([]Member, error) { return g.gauges.MembersOf(g.holder) })
		}
		if !urgent && room < f.Use/2 {
			urgent = true
			_ = proc.TakeRealTimeThread()
		}
		soonest := time.Duration(float64(min(room, fastestGrowth)) / fastestGrowth * float64(time.Second))
		time.Sleep(min(max(soonest, minLookInterval, kernel.BootTime()-began), maxLookInterval))

		patience := maxLookInterval
		if w.hasUntoldGrowth {
			patience = untoldTime
		}
		select {
		case <-ctx.Done():
			return
		case <-g.growers.wake:
		case <-walked:
			walked = nil
		case <-time.After(patience):
			if t := g.gauges.table.Load(); (f.Use <= w.deniedAbove || !t.Has(w.denyRule)) && g.growers.end() {
				return
			}
		}
	}
}

// end stops the watch, unless there is growth to judge.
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

// judge returns the growers that passed an amount, and the room under the nearest amount.
func (w *watcher) judge(all *growers, f RealUse, s *pageWalk, began time.Duration, exact bool) (verdicts []account.AccountMeterKey, room int64, needsWalk bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	var most grower
	room = math.MaxInt64
	for key, one := range all.all {
		most.latest, most.unjudged = max(most.latest, one.latest), max(most.unjudged, one.unjudged)
		room = min(room, max(0, one.amount-f.Use))
		w.grown += one.latest
		if one.denies && (w.denyRule == 0 || one.amount <= w.deniedAbove) {
			w.denyRule, w.deniedAbove = key.Rule, one.amount
		}
	}
	walked := s != w.lastWalk
	if walked {
		w.grown = most.unjudged
	}
	knownAt := began
	if !exact && (s == nil || began-s.began > walkLifetime || w.grown > room/4) {
		if knownAt = 0; s != nil {
			knownAt = s.began
		}
	}
	w.hasUntoldGrowth = false
	maps.DeleteFunc(all.all, func(key account.AccountMeterKey, one *grower) bool {
		latest := one.latest
		one.latest = 0
		if f.Use > one.amount {
			// Of those that grew around the crossing, it is held against the ones that grew most.
			blamed := w.use > one.amount || 2*one.unjudged >= most.unjudged
			if !walked && w.use <= one.amount && most.latest > 0 {
				blamed = 2*latest >= most.latest
			}
			if blamed && one.unjudged >= residentStep {
				verdicts = append(verdicts, key)
				return true
			}
			return !blamed || began-one.at > verdictLifetime
		}
		w.hasUntoldGrowth = w.hasUntoldGrowth || one.at+untoldTime > began
		needsWalk = needsWalk || one.at+untoldTime >= knownAt && knownAt != began
		return one.at+untoldTime < knownAt
	})
	w.use, w.lastWalk = f.Use, s
	return verdicts, room, needsWalk
}

// deliver has the kernel act, as if it had seen the crossing: at each process's next growth, or in a pass.
func (gs *Gauges) deliver(verdicts []account.AccountMeterKey, use int64) {
	if len(verdicts) == 0 {
		return
	}
	until := uint64(kernel.BootTime() + verdictLifetime)
	for _, key := range verdicts {
		inquiry, _ := kernel.Lookup[account.AccountInquiry](gs.kernel.Maps.Inquiries, key)
		inquiry.Confirmed, inquiry.ConfirmedUntilNs = use, until
		gs.failures.Note(failures.Binding, gs.kernel.Maps.Inquiries.Put(&key, &inquiry))
	}
	gs.failures.Note(failures.Binding, gs.kernel.Hooks.Variables[account.AccountVarConfirmationsUntilNs].Set(until))
	gs.askPass()
}
