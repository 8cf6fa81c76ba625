package mover

import (
	"slices"
	"sync/atomic"
	"time"

	"corral/bpf/classify"
)

// failure is why a move failed.
type failure int

// The reasons.
const (
	failureUnmounted failure = iota
	failureDestination
	failureRefused
)

var failureNames = [...]string{failureUnmounted: "unmounted", failureDestination: "destination", failureRefused: "refused"}

var causeNames = [...]string{
	classify.ClassifyCauseCAUSE_EXEC: "exec", classify.ClassifyCauseCAUSE_FORK: "fork",
	classify.ClassifyCauseCAUSE_CREDENTIALS: "credentials", classify.ClassifyCauseCAUSE_SCAN: "scan",
}

var latencyBounds = [...]time.Duration{
	10 * time.Microsecond, 25 * time.Microsecond, 50 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond,
	500 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 10 * time.Millisecond, 25 * time.Millisecond,
	100 * time.Millisecond, time.Second,
}

// counts is written by the mover without a lock, so a scrape never delays a move.
type counts struct {
	wakeups, withdrawn atomic.Uint64

	placed               [len(causeNames)]atomic.Uint64
	failed               [len(failureNames)]atomic.Uint64
	latency              [len(latencyBounds) + 1]atomic.Uint64
	latencySum, lockWait atomic.Int64
}

func (c *counts) observeLatency(latency time.Duration) {
	bucket, _ := slices.BinarySearch(latencyBounds[:], latency)
	c.latency[bucket].Add(1)
	c.latencySum.Add(int64(latency))
}

// Failures counts the moves that failed, for any reason.
func (m *Mover) Failures() (all uint64) {
	for reason := range m.counts.failed {
		all += m.counts.failed[reason].Load()
	}
	return all
}

// Stats is the mover's share of loader.Stats.
type Stats struct {
	Placements, Failures map[string]uint64
	Wakeups, Withdrawn   uint64
	// LatencyBuckets is cumulative, by upper bound in seconds.
	LatencyBuckets map[float64]uint64
	LatencyCount   uint64
	LatencySum     time.Duration
	// LockWait is the time spent in writes that take the cgroup lock.
	LockWait time.Duration
}

// Stats reads the counters.
func (m *Mover) Stats() Stats {
	c := &m.counts
	stats := Stats{
		Placements: map[string]uint64{}, Failures: map[string]uint64{}, LatencyBuckets: map[float64]uint64{},
		Wakeups: c.wakeups.Load(), Withdrawn: c.withdrawn.Load(),
		LatencySum: time.Duration(c.latencySum.Load()), LockWait: time.Duration(c.lockWait.Load()),
	}
	for cause := 1; cause < len(causeNames); cause++ {
		stats.Placements[causeNames[cause]] = c.placed[cause].Load()
	}
	for reason, name := range failureNames {
		stats.Failures[name] = c.failed[reason].Load()
	}
	for i := range c.latency {
		if stats.LatencyCount += c.latency[i].Load(); i < len(latencyBounds) {
			stats.LatencyBuckets[latencyBounds[i].Seconds()] = stats.LatencyCount
		}
	}
	return stats
}
