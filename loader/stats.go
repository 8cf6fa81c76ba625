package loader

import (
	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/loader/mover"
)

// Stats is a snapshot of the counters, each keyed by its metric label.
type Stats struct {
	mover.Stats
	Execs, Lost, Waits map[string]uint64
	Scans              uint64
	// Displaced counts the processes that others moved from their destination, and Returned those of them put back.
	Displaced, Returned uint64
	Rules               int
}

// Stats reads the counters.
func (c *Classifier) Stats() (Stats, error) {
	losses := c.kernel.Losses()
	execs, err := c.kernel.Execs()
	stats := Stats{
		Stats: c.mover.Stats(), Execs: execs, Waits: c.waitOutcomes(), Scans: c.scans.Load(), Displaced: c.displaced.Load(), Returned: c.returned.Load(),
		Lost: map[string]uint64{
			"ring_full": losses.RingFull, "map_full": losses.MapFull, "missed_run": c.kernel.MissedRuns(), "connector": c.connectorOverruns.Load(),
		},
	}
	if p := c.kernel.Plan(); p != nil {
		stats.Rules = len(p.FromFiles())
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
	for i, rule := range p.FromFiles() {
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
