package loader

import (
	"time"

	"corral/internal/proc"
)

const (
	shortestRecoveryPause = 100 * time.Millisecond
	longestRecoveryPause  = 5 * time.Second
)

// recoverLosses finds what was lost. A move whose wake-up found the ring full is still pending;
// a decision that found a map full has to be made again.
func (c *Classifier) recoverLosses() {
	handled := c.mover.LossesAtStart
	pause, lastLoss := shortestRecoveryPause, time.Time{}
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.mover.Losses:
		}
		now := c.kernel.Losses()
		if now == handled {
			continue
		}
		c.options.Log.Warn("the kernel could not hand over some decisions; rescanning",
			"ring_full", now.RingFull-handled.RingFull, "map_full", now.MapFull-handled.MapFull)
		c.mover.RequestSweep()
		if now.MapFull != handled.MapFull {
			if err := c.Scan(c.ctx); err != nil && c.ctx.Err() == nil {
				c.options.Log.Error("cannot rescan", "error", err)
			}
		}
		handled = now

		// An overload that lasts must not be fed with scans.
		if pause = min(2*pause, longestRecoveryPause); time.Since(lastLoss) > 4*longestRecoveryPause {
			pause = shortestRecoveryPause
		}
		lastLoss = time.Now()
		proc.Sleep(c.ctx, pause)
	}
}
