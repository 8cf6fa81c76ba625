package probe

import (
	"context"
	"time"

	"github.com/cilium/ebpf"
)

const (
	// The kernel announces no miss, so its counters are polled: often while misses are recent.
	// Most hosts never have one, and each poll costs a sleeping daemon some 0.3 ms.
	quietInterval = time.Second
	waryInterval  = 250 * time.Millisecond
	warySpell     = time.Hour
	alertInterval = 20 * time.Millisecond
	alertSpell    = 10 * time.Second
	// Catching up takes a tenth of a core. One that waited for something else earns no longer rest.
	restFactor  = 9
	longestRest = time.Second
)

// Misses counts the times that the kernel has skipped a program.
func Misses(program *ebpf.Program) uint64 {
	stats, err := program.Stats()
	if err != nil {
		return 0
	}
	return stats.RecursionMisses
}

// FollowMisses calls catchUp whenever count has grown, until ctx ends. It does so once more when
// the misses are over, since an exit that was missed may not have been complete.
func FollowMisses(ctx context.Context, count func() uint64, catchUp func()) {
	var handled uint64
	var lastMiss time.Time
	settled := true
	due := time.NewTimer(quietInterval)
	defer due.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-due.C:
		}
		// By the clock, so that several followers share a wake-up.
		pause := time.Until(time.Now().Truncate(quietInterval).Add(quietInterval))
		if time.Since(lastMiss) < warySpell {
			pause = waryInterval
		}
		if now := count(); now > handled {
			handled, lastMiss, settled = now, time.Now(), false
			catchUp()
			pause = max(alertInterval, min(restFactor*time.Since(lastMiss), longestRest))
		} else if time.Since(lastMiss) < alertSpell {
			pause = alertInterval
		} else if !settled {
			settled = true
			catchUp()
		}
		due.Reset(pause)
	}
}
