package loader

import (
	"time"

	"corral/bpf/classify"
	"corral/internal/pins"
)

// Stats is a snapshot of the counters, each keyed by its metric label.
type Stats struct {
	Execs, Placements, Failures, Lost map[string]uint64
	Wakeups, Withdrawn, Scans         uint64
	Waits                             map[string]uint64
	// Displaced counts the processes that others moved from their destination, and Returned those of them put back.
	Displaced, Returned uint64
	// LockWait is the time spent in writes that take the cgroup lock.
	LockWait time.Duration
	Rules    int
	// LatencyBuckets is cumulative, by upper bound in seconds.
	LatencyBuckets map[float64]uint64
	LatencyCount   uint64
	LatencySum     time.Duration
}

// Stats reads the counters.
func (c *Classifier) Stats() (Stats, error) {
	losses, moves := c.kernel.Losses(), c.mover.Stats()
	execs, err := c.kernel.Execs()
	stats := Stats{
		Execs: execs, Placements: moves.Placements, Failures: moves.Failures, Waits: c.admitter.Outcomes(),
		Lost: map[string]uint64{
			"ring_full": losses.RingFull, "map_full": losses.MapFull,
			"missed_run": c.kernel.MissedRuns(), "connector": c.scanner.ConnectorOverruns.Load(),
		},
		Wakeups: moves.Wakeups, Withdrawn: moves.Withdrawn, Scans: c.scanner.Scans.Load(),
		Displaced: c.displacements.Displaced.Load(), Returned: c.displacements.Returned.Load(),
		LockWait: moves.LockWait, LatencyBuckets: moves.LatencyBuckets, LatencyCount: moves.LatencyCount, LatencySum: moves.LatencySum,
	}
	if p := c.kernel.Plan(); p != nil {
		stats.Rules = len(p.Rules)
	}
	return stats, err
}

// RuleHits is how often a rule has matched.
type RuleHits struct {
	// Rule is file:line.
	Rule, Selector string
	Hits           uint64
}

// Hits returns a count for each of the first rules, and the sum for the rest.
func (c *Classifier) Hits(first int) (hits []RuleHits, rest uint64, err error) {
	p := c.kernel.Plan()
	if p == nil {
		return nil, 0, nil
	}
	byID, err := c.kernel.Hits()
	if err != nil {
		return nil, 0, err
	}
	for i, rule := range p.Ordered {
		if count := byID[rule.Candidate.RuleId]; i < first {
			hits = append(hits, RuleHits{rule.FileLine(), rule.Selector(), count})
		} else {
			rest += count
		}
	}
	return hits, rest, nil
}

// Occupancy is how full a map is.
type Occupancy struct {
	Map            string
	Used, Capacity int
}

// Occupancy covers the maps that fill with processes and users, and the one that fills with rules.
func (c *Classifier) Occupancy() ([]Occupancy, error) {
	var all []Occupancy
	var err error
	for _, name := range []string{classify.ClassifyMapProcesses, classify.ClassifyMapPending, classify.ClassifyMapMembers, classify.ClassifyMapDestinations} {
		all = append(all, Occupancy{Map: name, Used: pins.CountEntries(c.kernel.Table(name), &err)})
	}
	if p := c.kernel.Plan(); p != nil {
		all = append(all, Occupancy{Map: classify.ClassifyMapRules, Used: len(p.Rules)})
	}
	for i := range all {
		all[i].Capacity = c.kernel.Capacity(all[i].Map)
	}
	return all, err
}
