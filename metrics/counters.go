package metrics

import (
	"maps"

	"corral/accounting"
	"corral/rules/rctl"
)

var cumulative = []rctl.Resource{rctl.CPUTime, rctl.WallClock}

// ratchets keep the counters from falling when a member leaves a class, and takes its past along.
// The counter of the others gets only what each uses while it is among them.
type ratchets struct {
	last   map[timeSeries]ratchet
	others map[timeSeries]float64
}

type timeSeries struct {
	subject  rctl.Subject
	resource rctl.Resource
}

type ratchet struct{ measured, shown float64 }

func otherOf(subject rctl.Subject) rctl.Subject {
	return rctl.Subject{Kind: subject.Kind, Name: otherName}
}

func (r *ratchets) apply(subjects []accounting.SubjectUsage, isOwn func(rctl.Subject) bool) {
	before := r.last
	// An idle user leaves the list, and comes back with the same past.
	r.last = map[timeSeries]ratchet{}
	maps.Copy(r.last, before)
	maps.DeleteFunc(r.last, func(series timeSeries, _ ratchet) bool { return series.subject.Kind != rctl.User })
	for i := range subjects {
		for _, resource := range cumulative {
			subject, amount := subjects[i].Subject, &subjects[i].Usage[resource]
			last := before[timeSeries{subject, resource}]
			now := ratchet{*amount, max(last.shown, *amount+(last.shown-last.measured))}
			if r.last[timeSeries{subject, resource}], *amount = now, now.shown; !isOwn(subject) {
				r.others[timeSeries{otherOf(subject), resource}] += now.shown - last.shown
			}
		}
	}
}
