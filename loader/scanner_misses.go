package loader

import (
	"errors"
	"slices"

	"corral/internal/probe"
	"corral/loader/matcher"
)

// census is the processes that ran at one time.
type census struct {
	at        uint64
	processes []matcher.Listed
}

func (s *Scanner) takeCensus() (*census, error) {
	at := matcher.Now()
	processes, err := s.ListBorn(0)
	return &census{at, processes}, err
}

// changedSince returns those that are new, or have another program or other ids.
func (c *census) changedSince(earlier *census) []matcher.Listed {
	before := make(map[matcher.Listed]bool, len(earlier.processes))
	for _, process := range earlier.processes {
		before[process] = true
	}
	return slices.DeleteFunc(slices.Clone(c.processes), func(process matcher.Listed) bool { return before[process] })
}

// followMisses does what missed runs would have done.
func (s *Scanner) followMisses() {
	var handled uint64
	// A stray is counted a moment after its miss.
	count := func() uint64 { return s.kernel.MissedRuns() + s.kernel.Strays() }
	probe.FollowMisses(s.ctx, count, func() {
		var err error
		if missed := s.kernel.MissedMoves(); missed != handled {
			handled, err = missed, s.judgeChanged()
		}
		if err = errors.Join(err, s.kernel.ForgetTheDead()); err != nil && s.ctx.Err() == nil {
			s.reports.Warn("cannot catch up with hooks that the kernel skipped", "error", err)
		}
	})
}

// judgeChanged leaves alone the processes that no hook had a reason to judge, which someone may
// have moved on purpose.
func (s *Scanner) judgeChanged() error {
	earlier := s.judged.Load()
	// The first scan is still to come.
	if earlier == nil {
		return nil
	}
	now, err := s.takeCensus()
	if err == nil {
		_, err = s.Judge(s.ctx, now.changedSince(earlier), now.at, matcher.ScanRequest{})
	}
	if err == nil {
		s.judged.CompareAndSwap(earlier, now)
	}
	return err
}

// JudgeAgain applies the rules to some processes anew.
func (s *Scanner) JudgeAgain(pids []int) {
	all, err := s.takeCensus()
	if err == nil {
		chosen := slices.DeleteFunc(all.processes, func(process matcher.Listed) bool { return !slices.Contains(pids, int(process.Pid)) })
		_, err = s.Judge(s.ctx, chosen, all.at, matcher.ScanRequest{})
	}
	if err != nil && s.ctx.Err() == nil {
		s.reports.Warn("cannot classify a unit's processes again", "error", err)
	}
}
