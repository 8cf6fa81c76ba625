package loader

import (
	"errors"
	"slices"

	"corral/internal/probe"
	"corral/loader/matcher"
)

// listing is the processes that ran at one time.
type listing struct {
	at        uint64
	processes []matcher.Listed
}

func (c *Classifier) listAll() (*listing, error) {
	at := matcher.Now()
	processes, err := c.listBorn(0)
	return &listing{at, processes}, err
}

// changedSince returns those that are new, or have another program or other ids.
func (now *listing) changedSince(earlier *listing) []matcher.Listed {
	before := make(map[matcher.Listed]bool, len(earlier.processes))
	for _, process := range earlier.processes {
		before[process] = true
	}
	return slices.DeleteFunc(slices.Clone(now.processes), func(process matcher.Listed) bool { return before[process] })
}

// followMisses does what missed runs would have done.
func (c *Classifier) followMisses() {
	var handled uint64
	// A stray is counted a moment after its miss.
	count := func() uint64 { return c.kernel.MissedRuns() + c.kernel.Strays() }
	probe.FollowMisses(c.ctx, count, func() {
		var err error
		if missed := c.kernel.MissedMoves(); missed != handled {
			handled, err = missed, c.matchChanged()
		}
		if err = errors.Join(err, c.kernel.ForgetTheDead()); err != nil && c.ctx.Err() == nil {
			c.reports.Warn("cannot catch up with hooks that the kernel skipped", "error", err)
		}
	})
}

// matchChanged leaves alone the processes that no hook had a reason to match, which someone may
// have moved on purpose.
func (c *Classifier) matchChanged() error {
	earlier := c.scanned.Load()
	// The first scan is still to come.
	if earlier == nil {
		return nil
	}
	now, err := c.listAll()
	if err == nil {
		_, err = c.match(c.ctx, now.changedSince(earlier), now.at, matcher.ScanRequest{})
	}
	if err == nil {
		c.scanned.CompareAndSwap(earlier, now)
	}
	return err
}

// matchAgain applies the rules to some processes anew.
func (c *Classifier) matchAgain(pids []int) {
	all, err := c.listAll()
	if err == nil {
		chosen := slices.DeleteFunc(all.processes, func(process matcher.Listed) bool { return !slices.Contains(pids, int(process.Pid)) })
		_, err = c.match(c.ctx, chosen, all.at, matcher.ScanRequest{})
	}
	if err != nil && c.ctx.Err() == nil {
		c.reports.Warn("cannot classify a unit's processes again", "error", err)
	}
}
