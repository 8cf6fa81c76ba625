package metrics

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"corral/accounting"
	"corral/accounting/events"
	"corral/internal/nss"
	"corral/rules/rctl"
)

var (
	limitFailuresDesc = prometheus.NewDesc("corral_limit_failures_total",
		"Full maps, lost events, skipped hooks and failed actions in accounting and enforcement.", []string{"reason"}, nil)
	heldDesc     = prometheus.NewDesc("corral_held_processes", "Processes that cannot go on under a memoryuse:deny.", nil, nil)
	hookRunsDesc = prometheus.NewDesc("corral_devctl_hook_runs_total",
		"Notices given to the devctl hook, by whether it succeeded, failed or was dropped unrun.", []string{"result"}, nil)
)

// NewLimits exports usage, limits and matches from one snapshot a scrape. devctl may be nil,
// and a maxSubjects of 0 is the default.
func NewLimits(snapshot func() (accounting.Snapshot, error), accounts *nss.Cache, devctl *events.Devctl, maxSubjects int) prometheus.Gatherer {
	maxSubjects = cmp.Or(max(maxSubjects, 0), DefaultMaxSubjects)
	admitted := &admission[rctl.Subject]{capacity: maxSubjects}
	var measuring sync.Mutex
	counters := &ratchets{others: map[timeSeries]float64{}}
	var lastSubjects int
	devctl = cmp.Or(devctl, new(events.Devctl))
	return prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
		// One at a time, or an older snapshot would look like a fall.
		measuring.Lock()
		defer measuring.Unlock()
		// Filling new memory is slow, and the kernel measures on one CPU.
		blank := make(chan [][rctl.NumResources]usageSeries, 1)
		go func(expected int) { blank <- blankSeries(expected) }(lastSubjects)
		now, err := snapshot()
		if err != nil {
			return nil, fmt.Errorf("measure usage: %w", err)
		}
		subjects := foldSubjects(now.Subjects, admitted, counters)
		lastSubjects = len(subjects)
		limits := foldTotals(now.Limits, maxSubjects)
		names := nameUsers(accounts, usersIn(subjects, limits))
		checked := prometheus.NewRegistry()
		checked.MustRegister(collector{collect: func(out chan<- prometheus.Metric) {
			collectRules(out, limits, names)
			collectHealth(out, now, devctl)
		}})
		families, err := checked.Gather()
		return append(families, gatherUsage(subjects, names, <-blank)...), err
	})
}

func collectHealth(out chan<- prometheus.Metric, now accounting.Snapshot, devctl *events.Devctl) {
	for reason, count := range now.Failures {
		out <- prometheus.MustNewConstMetric(limitFailuresDesc, prometheus.CounterValue, float64(count), reason)
	}
	out <- prometheus.MustNewConstMetric(heldDesc, prometheus.GaugeValue, float64(len(now.Held)))
	for _, m := range now.Maps {
		accountMaps.collect(out, m.Name, m.Used, m.Max)
	}
	for result, count := range map[string]uint64{"succeeded": devctl.Succeeded.Load(), "failed": devctl.Failed.Load(), "dropped": devctl.Dropped.Load()} {
		out <- prometheus.MustNewConstMetric(hookRunsDesc, prometheus.CounterValue, float64(count), result)
	}
}

// subjectNames holds the names of users; other subjects carry theirs.
type subjectNames map[uint32]string

func (users subjectNames) of(subject rctl.Subject) string {
	switch {
	case subject.Name != "":
		return label(subject.Name)
	case subject.Kind == rctl.User:
		return users[subject.ID]
	}
	return subject.Identifier()
}

func usersIn(subjects []accounting.SubjectUsage, limits []accounting.Limit) []uint32 {
	uids := map[uint32]bool{}
	see := func(subject rctl.Subject) {
		if subject.Kind == rctl.User && subject.Name == "" {
			uids[subject.ID] = true
		}
	}
	for i := range subjects {
		see(subjects[i].Subject)
	}
	for _, limit := range limits {
		for _, total := range limit.Totals {
			see(total.Subject)
		}
	}
	return slices.Sorted(maps.Keys(uids))
}

// inBaseUnit turns percent of a core into cores; every other unit is a base unit already.
func inBaseUnit(resource rctl.Resource, amount float64) float64 {
	if resource.Unit() == rctl.Percent {
		return amount / 100
	}
	return amount
}
