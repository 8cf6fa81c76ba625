package mover

import (
	"context"
	"sync"

	"corral/internal/proc"
	"corral/loader/matcher"
)

// settler has the kernel finish pending matches, which takes too long for the mover's own thread.
type settler struct {
	kernel  *matcher.Objects
	reports *matcher.Reporter
	wanted  proc.Nudge

	mu   sync.Mutex
	pids []uint32
}

// request takes pid 0 for all.
func (s *settler) request(pid uint32) {
	const fewEnoughToVisit = 8
	s.mu.Lock()
	if s.pids = append(s.pids, pid); pid == 0 || s.pids[0] == 0 || len(s.pids) > fewEnoughToVisit {
		s.pids = []uint32{0}
	}
	s.mu.Unlock()
	s.wanted.Send()
}

func (s *settler) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wanted:
		}
		s.mu.Lock()
		pids := s.pids
		s.pids = nil
		s.mu.Unlock()
		for _, pid := range pids {
			if err := s.kernel.Settle(pid); err != nil {
				s.reports.Warn("cannot finish pending matches", "error", err)
			}
		}
	}
}
