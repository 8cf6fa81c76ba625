package hierarchy

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"corral/rules/source"
)

// costPerGroup is about what checking one cgroup takes. A measured time would include the waits
// for a reload or a busy CPU, and put the next repair off.
const costPerGroup = 150 * time.Microsecond

// A sweep waits for this many times its own cost, which bounds its share of a CPU.
const (
	pauseAfterChange = 20
	pauseWhenGrown   = 200
	pauseWhenQuiet   = 2000
)

const (
	// settleTime lets a daemon-reload finish before its damage is repaired.
	settleTime = 50 * time.Millisecond
	// Run looks at the clock this many times in a grace period.
	ticksPerGrace = 6
)

// repairer keeps a tree as it should be.
type repairer struct {
	tree  *Manager
	log   *slog.Logger
	files *watcher
	last  time.Time
	cost  time.Duration
	// failures are those of the last sweep, which need no second line in the log.
	failures map[source.Diagnostic]bool
	// streak counts the sweeps in a row that found drift.
	streak  int
	reports rate.Sometimes
}

// Repairs counts the changes that were made to undo drift.
func (m *Manager) Repairs() uint64 { return m.repairs.Load() }

// Run repairs drift and removes empty template groups until ctx ends. It learns of most drift
// from inotify, and of the rest from an occasional sweep.
func (m *Manager) Run(ctx context.Context) {
	if m.options.DryRun {
		<-ctx.Done()
		return
	}
	r := &repairer{tree: m, log: m.options.Log, reports: rate.Sometimes{First: 10, Interval: 10 * time.Second}}
	var err error
	if r.files, err = newWatcher(); err != nil {
		r.log.Warn("drift is found only by periodic sweeps", "error", err)
	}
	defer r.files.close()
	ticker := time.NewTicker(r.tree.templates.grace / ticksPerGrace)
	defer ticker.Stop()

	r.sweep(true)
	for ticks := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-r.tree.applied:
			r.sweep(true)
		case <-r.files.changed:
			select {
			case <-ctx.Done():
			case <-time.After(r.pause()):
				r.sweep(false)
			}
		case <-ticker.C:
			if ticks++; ticks == 2 {
				if err := r.tree.releaseUnclaimed(); err != nil {
					r.log.Error("cannot release the limits of an earlier daemon", "error", err)
				}
			}
			if ticks%ticksPerGrace == 0 {
				r.tree.reapAll()
			}
			grown := r.tree.hasUnwatched()
			if quiet := time.Since(r.last); quiet > pauseWhenQuiet*r.cost || grown && quiet > pauseWhenGrown*r.cost {
				r.sweep(grown)
			}
		}
	}
}

// pause grows while something keeps undoing the repairs.
func (r *repairer) pause() time.Duration {
	const longestStreak = 7
	return max(settleTime<<min(r.streak, longestStreak), min(pauseAfterChange*r.cost, time.Minute)-time.Since(r.last))
}

func (r *repairer) sweep(rewatch bool) {
	// Watch first, so that no change falls between the two.
	if rewatch {
		r.files.watch(r.tree.filesToWatch())
	}
	r.files.drain()
	changes, ds := r.tree.repair()
	r.last, r.cost = time.Now(), costPerGroup*time.Duration(r.tree.size())

	r.tree.repairs.Add(uint64(len(changes)))
	if r.streak++; len(changes) == 0 {
		r.streak = 0
	} else {
		r.reports.Do(func() {
			r.log.Warn("repaired drift in the cgroup tree", "changes", len(changes), "first", changes[0])
		})
		// The repair may have made files anew, and they may have changed before they were watched.
		r.files.watch(r.tree.filesToWatch())
		r.files.changed.Send()
	}
	failures := map[source.Diagnostic]bool{}
	for _, d := range ds {
		if failures[d] = true; d.Severity == source.Error && !r.failures[d] {
			r.log.Error("cannot repair drift", "error", d.String())
		}
	}
	r.failures = failures
}
