package loader

import (
	"context"
	"time"

	"corral/internal/proc"
)

const (
	shortestRecoveryPause = 100 * time.Millisecond
	longestRecoveryPause  = 5 * time.Second
)

// recoverLosses finds what was lost. A move whose wake-up found the ring full is still pending;
// a decision that found a map full has to be made again.
func (s *Scanner) recoverLosses(ctx context.Context) {
	handled := s.mover.LossesAtStart
	pause, lastLoss := shortestRecoveryPause, time.Time{}
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.mover.Losses:
		}
		now := s.kernel.Losses()
		if now == handled {
			continue
		}
		s.log.Warn("the kernel could not hand over some decisions; rescanning",
			"ring_full", now.RingFull-handled.RingFull, "map_full", now.MapFull-handled.MapFull)
		s.mover.RequestSweep()
		if now.MapFull != handled.MapFull {
			if err := s.Scan(ctx); err != nil && ctx.Err() == nil {
				s.log.Error("cannot rescan", "error", err)
			}
		}
		handled = now

		// An overload that lasts must not be fed with scans.
		if pause = min(2*pause, longestRecoveryPause); time.Since(lastLoss) > 4*longestRecoveryPause {
			pause = shortestRecoveryPause
		}
		lastLoss = time.Now()
		proc.Sleep(ctx, pause)
	}
}
