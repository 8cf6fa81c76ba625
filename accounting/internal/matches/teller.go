// Package matches queues the matches of rules, and folds bursts of them into counts.
package matches

import (
	"context"
	"maps"
	"time"

	"corral/accounting/internal/kernel"
	"corral/bpf/account"
	"corral/internal/pins"
)

const (
	// burstInterval is how often a rule that goes on denying or pausing a user is told of.
	burstInterval = 250 * time.Millisecond
	// maxTold is twice what the kernel's map of tallies holds.
	maxTold = 1 << 13
)

// Teller takes matches from the reader of events, which must not wait for whoever is told.
type Teller struct {
	*backlog
	kernel *kernel.Objects
	tell   func(match *kernel.Event, count uint64)
	// inheritedMatches are the counts that the previous daemon left, and so has told.
	inheritedMatches map[kernel.TallyKey]uint64
}

func NewTeller(k *kernel.Objects, tell func(match *kernel.Event, count uint64)) (_ *Teller, err error) {
	t := &Teller{backlog: newBacklog(), kernel: k, tell: tell, inheritedMatches: map[kernel.TallyKey]uint64{}}
	for key, tally := range pins.Entries[kernel.TallyKey, account.AccountTally](k.Maps.Tallies, &err) {
		t.inheritedMatches[key] = tally.Matches
	}
	return t, err
}

// Run tells of every crossing, and for denials and pauses with a count.
func (t *Teller) Run(ctx context.Context) {
	// The latest event of each rule and user in a burst, and how much of each count has been told.
	bursts, told := map[kernel.TallyKey]kernel.Event{}, t.inheritedMatches
	flush := func(key kernel.TallyKey, latest kernel.Event) bool {
		tally, _ := kernel.Lookup[account.AccountTally](t.kernel.Maps.Tallies, key)
		if tally.Matches < told[key] {
			// The kernel dropped the tally for room, and may have begun it again.
			delete(told, key)
		}
		count := tally.Matches - told[key]
		if count > 0 {
			told[key] = tally.Matches
			t.tell(&latest, count)
		}
		return count > 0
	}
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case received := <-t.matches:
			t.taken(&received)
			if received.Kind == account.AccountEventKindEVENT_MATCH || received.Kind == account.AccountEventKindEVENT_SIGNAL {
				t.tell(&received, 1)
				continue
			}
			key := kernel.TallyKey{Rule: received.Rule, Uid: received.Ruid}
			if _, bursting := bursts[key]; !bursting && !flush(key, received) && told[key] == 0 {
				// The previous daemon's programs, which run a little longer, may keep no tally.
				t.tell(&received, 1)
			}
			bursts[key] = received
		case <-due:
			due = nil
			maps.DeleteFunc(bursts, func(key kernel.TallyKey, latest kernel.Event) bool { return !flush(key, latest) })
			if len(told) > maxTold {
				maps.DeleteFunc(told, func(key kernel.TallyKey, _ uint64) bool {
					_, kept := kernel.Lookup[account.AccountTally](t.kernel.Maps.Tallies, key)
					return !kept
				})
			}
		}
		if due == nil && len(bursts) > 0 {
			due = time.After(burstInterval)
		}
	}
}
