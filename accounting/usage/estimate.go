package usage

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"corral/accounting/plan"
	"corral/rules/rctl"
)

// The real use of memory is too dear to find for everyone at each sample. So the history has it from a look now and
// then, moved by what the counts of pages have done since.

const (
	// Looks take 1/lookShare of the time, and can save up mostCredit.
	lookShare  = 1500
	mostCredit = time.Second
	// A change of 1/driftShare calls for a look, and so does staleLook without one.
	driftShare = 32
	staleLook  = 10 * time.Minute
)

// pageCounts are those of a subject's processes. rough is the least that they can really have.
type pageCounts struct{ resident, private, swapped, rough int64 }

type estimate struct {
	// memory is the latest.
	memory           int64
	counts, lookedOn pageCounts
	lookedAt         time.Duration
	// unseen is what the last look found beyond the rough count, and sharedSwap the part of the swap that was counted twice.
	unseen     int64
	sharedSwap float64
	ofCgroup   bool
	// isSteady says that the counts are as at the sample before. A look would take growth for something unseen.
	isSteady, hasRun bool
}

func (c pageCounts) driftFrom(old pageCounts) int64 {
	distance := func(a, b int64) int64 { return max(a-b, b-a) }
	drift := distance(c.private, old.private) + distance(c.resident-c.private, old.resident-old.private) + distance(c.swapped, old.swapped)
	if drift < max(c.rough/driftShare, 8*residentStep) {
		return 0
	}
	return drift
}

func countPages(members []Member) (c pageCounts) {
	// Its other pages are files, where a child's are also those of its parent.
	var mostPrivate Pages
	for i := range members {
		m := &members[i].Pages
		c.resident, c.private, c.swapped, c.rough = c.resident+m.resident, c.private+m.private, c.swapped+m.swapped, max(c.rough, m.resident)
		if m.private > mostPrivate.private {
			mostPrivate = *m
		}
	}
	c.rough = max(c.rough, c.private+mostPrivate.mayBeShared())
	return c
}

// update replaces the sums of memory and swap.
func (e *estimate) update(s *sample, usage *Usage) {
	counts := countPages(s.members)
	e.counts, e.isSteady, e.hasRun = counts, counts.driftFrom(e.counts) == 0, e.hasRun || s.used != running{}
	if e.memory = max(counts.private, counts.rough+e.unseen); !e.ofCgroup {
		e.memory = min(e.memory, counts.resident)
	}
	usage[rctl.MemoryUse], usage[rctl.SwapUse] = float64(e.memory), (1-e.sharedSwap)*float64(counts.swapped)
}

// need is 0 if a look would show nothing new. Any write can fill a cgroup's tmpfs.
func (e *estimate) need(now time.Duration) float64 {
	age, drift := now-e.lookedAt, e.counts.driftFrom(e.lookedOn)
	if e.memory == 0 || !e.isSteady && age < staleLook || drift == 0 && age < staleLook && (!e.ofCgroup || !e.hasRun) {
		return 0
	}
	return age.Seconds() * float64(drift+SmallProcess)
}

// lookAtNeediest spends the credit.
func (r *Recorder) lookAtNeediest(now time.Duration) {
	if r.credit = min(r.credit+(now-r.last)/lookShare, mostCredit); r.credit <= 0 {
		return
	}
	needs := map[plan.Subject]float64{}
	for subject, t := range r.tracks {
		if need := t.need(now); need > 0 && t.name.Kind != 0 {
			needs[subject] = need
		}
	}
	for _, subject := range slices.SortedFunc(maps.Keys(needs), func(a, b plan.Subject) int { return cmp.Compare(needs[b], needs[a]) }) {
		began := time.Now()
		r.lookAt(subject, r.tracks[subject], now)
		if r.credit -= time.Since(began); r.credit <= 0 {
			return
		}
	}
}

func (r *Recorder) lookAt(subject plan.Subject, t *track, now time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), mostCredit)
	defer cancel()
	members := slices.Clone(t.members)
	memory := r.memory.measure(ctx, plan.KeyOf(subject, rctl.MemoryUse), members)
	t.lookedOn, t.lookedAt, t.hasRun = t.counts, now, false
	t.unseen, t.sharedSwap, t.ofCgroup = memory.Use-t.counts.rough, 0, memory.OfCgroup
	if t.counts.swapped > 0 {
		t.sharedSwap = 1 - float64(r.memory.measure(ctx, plan.KeyOf(subject, rctl.SwapUse), members).Use)/float64(t.counts.swapped)
	}
}
