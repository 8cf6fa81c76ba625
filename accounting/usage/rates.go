package usage

import (
	"cmp"
	"slices"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/rules/rctl"
)

const (
	// A rate is measured over at least this long. CPU time is counted a tick at a time.
	minRateInterval = 500 * time.Millisecond
	// maxRateInterval is the longest that a rate asked for by hand is averaged over.
	maxRateInterval = 2 * time.Second
	// MaxAverageInterval is the same for snapshots, which do not wait.
	MaxAverageInterval = 5 * time.Minute
)

func compareSubjects(a, b plan.Subject) int {
	return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Id, b.Id))
}

// running are the totals behind pcpu and the four I/O rates, in that order.
type running = [rctl.NumResources - rctl.PCPU]int64

func runningOf(c *hook.Counters) (totals running) {
	copy(totals[:], c[rctl.PCPU:])
	totals[0] = c[rctl.CPUTime]
	return totals
}

type flows struct {
	subject plan.Subject
	totals  running
}

// reading is the flows of every process and account at one moment.
type reading struct {
	at time.Duration
	// flows is sorted once it is recorded. Few of a pass's are ever looked up, so a map would cost more.
	flows []flows
}

func (r *reading) add(subject plan.Subject, c *hook.Counters) {
	r.flows = append(r.flows, flows{subject, runningOf(c)})
}

// of returns zeros for a subject that was not there.
func (r *reading) of(subject plan.Subject) flows {
	i, found := slices.BinarySearchFunc(r.flows, subject, func(f flows, subject plan.Subject) int { return compareSubjects(f.subject, subject) })
	if !found {
		return flows{}
	}
	return r.flows[i]
}

// readings keeps two readings, so that one of them is always old enough to measure rates from.
type readings struct {
	older, newer *reading
}

// blankReading has room for as much as the last one held, which spares the cost of growing.
func (h *readings) blankReading() *reading {
	size := 0
	if h.newer != nil {
		size = len(h.newer.flows)
	}
	return &reading{flows: make([]flows, 0, size+size/8)}
}

// record returns the latest reading that is old enough, or nil.
func (h *readings) record(now *reading) *reading {
	slices.SortFunc(now.flows, func(a, b flows) int { return compareSubjects(a.subject, b.subject) })
	if h.newer == nil || now.at-h.newer.at >= minRateInterval {
		h.older, h.newer = h.newer, now
	}
	return h.older
}

// rates leaves the other resources 0, and all of them if there is no reading before.
func rates(before, now *reading, subject plan.Subject) (usage Usage) {
	if before == nil {
		return usage
	}
	earlier := before.of(subject)
	for i, total := range now.of(subject).totals {
		resource := rctl.PCPU + rctl.Resource(i)
		usage[resource] = float64(max(0, total-earlier.totals[i])) / float64(plan.Scale(resource)) / (now.at - before.at).Seconds()
	}
	return usage
}
