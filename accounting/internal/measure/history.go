package measure

import (
	"slices"
	"time"

	"corral/accounting/internal/kernel"
	"corral/rules/rctl"
)

// flows are the running totals behind pcpu and the four I/O rates, in that order.
type flows struct {
	holder kernel.SubjectKey
	totals [rctl.NumResources - rctl.PCPU]int64
}

// reading is the flows of every process and account at one moment.
type reading struct {
	at time.Duration
	// flows is sorted once it is recorded. Few of a pass's are ever looked up, so a map would cost more.
	flows []flows
}

func (r *reading) add(holder kernel.SubjectKey, c *kernel.Counters) {
	f := flows{holder: holder}
	copy(f.totals[:], c[rctl.PCPU:])
	f.totals[0] = c[rctl.CPUTime]
	r.flows = append(r.flows, f)
}

// of returns zeros for a holder that was not there.
func (r *reading) of(holder kernel.SubjectKey) flows {
	i, found := slices.BinarySearchFunc(r.flows, holder, func(f flows, holder kernel.SubjectKey) int { return compareSubjects(f.holder, holder) })
	if !found {
		return flows{}
	}
	return r.flows[i]
}

// history keeps two readings, so that one of them is always old enough to measure rates from.
type history struct {
	older, newer *reading
	// processes is how many there were at the last look.
	processes int
	users     map[kernel.SubjectKey]activity
}

// blankReading has room for as much as the last one held, which spares the cost of growing.
func (h *history) blankReading() *reading {
	size := 0
	if h.newer != nil {
		size = len(h.newer.flows)
	}
	return &reading{at: kernel.BootTime(), flows: make([]flows, 0, size+size/8)}
}

// record returns the latest reading that is old enough, or nil.
func (h *history) record(now *reading) *reading {
	slices.SortFunc(now.flows, func(a, b flows) int { return compareSubjects(a.holder, b.holder) })
	if h.newer == nil || now.at-h.newer.at >= minRateInterval {
		h.older, h.newer = h.newer, now
	}
	return h.older
}
