package history

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"corral/rules/rctl"
)

// seriesLength is the most steps that a report has.
const seriesLength = 24

// Query is the flags of `corral report`.
type Query struct {
	Span
	// UID leaves only that user.
	UID *uint32       `json:"uid,omitempty"`
	By  rctl.Resource `json:"by"`
}

// Report is the output of `corral report --json`.
type Report struct {
	Span
	// Seconds is how much of the span was watched. Means are over that.
	Seconds float64 `json:"recorded_seconds"`
	Gaps    []Span  `json:"gaps"`
	// Damaged counts the periods that could not be read, which are gaps too.
	Damaged int `json:"damaged,omitempty"`
	// Each Series begins at SeriesStart.
	SeriesStart time.Time `json:"series_start"`
	StepSeconds float64   `json:"step_seconds"`
	// Subjects has the busiest first.
	Subjects []Summary `json:"subjects"`
}

// Summary is what one subject used. The maps are by the names of resources, and leave out those that were 0.
type Summary struct {
	Subject rctl.Subject `json:"subject"`
	// Name is for the caller to fill in.
	Name string `json:"name"`
	Origin
	CPUSeconds float64            `json:"cpu_seconds"`
	ReadBytes  float64            `json:"read_bytes"`
	WriteBytes float64            `json:"write_bytes"`
	Mean       map[string]float64 `json:"mean"`
	Peak       map[string]float64 `json:"peak"`
	// PeakAt is the start of the minute, or of the hour.
	PeakAt   map[string]time.Time `json:"peak_at"`
	Commands []Command            `json:"commands"`
	Hits     map[string]uint64    `json:"hits,omitempty"`
	// Series has the mean in each step of the resource that is ranked by, and nil in a gap.
	Series []*float64 `json:"series"`
}

// TopCommands returns those that used most CPU, memory and I/O.
func (s *Summary) TopCommands(count int) (cpu, memory, io []Command) {
	return ranked(s.Commands, Command.cpu, count), ranked(s.Commands, Command.memory, count), ranked(s.Commands, Command.io, count)
}

type summing struct {
	Entry
	peakAt [rctl.NumResources]time.Time
	series [seriesLength + 2]float64
}

// MakeReport ranks by the total of a rate, and by the peak of any other resource.
func MakeReport(path string, q Query) (Report, error) {
	if q.By >= rctl.NumResources || !q.Since.Before(q.Until) {
		return Report{}, errors.New("malformed query")
	}
	r, err := Read(path, q.Span, false)
	if err != nil {
		return Report{}, err
	}
	start := r.Since.Truncate(r.longest)
	step := max((r.Until.Sub(r.Since)-time.Minute)/seriesLength/r.longest+1, 1) * r.longest
	report := Report{Span: r.Span, SeriesStart: start, StepSeconds: step.Seconds(), Subjects: []Summary{}}
	sums := map[rctl.Subject]*summing{}
	var watched [len(summing{}.series)]float64
	report.Gaps, report.Damaged = r.Each(func(p *Period) {
		cell := min(int(p.Start.Sub(start)/step), len(watched)-1)
		report.Seconds, watched[cell] = report.Seconds+p.Seconds, watched[cell]+p.Seconds
		for subject, entry := range p.Entries {
			if q.UID != nil && subject != (rctl.Subject{Kind: rctl.User, ID: *q.UID}) {
				continue
			}
			sum := sums[subject]
			if sum == nil {
				sum = &summing{Entry: Entry{Commands: map[string]Command{}}}
				sums[subject] = sum
			}
			for resource, peak := range entry.Peak {
				if peak > sum.Peak[resource] {
					sum.peakAt[resource] = p.Start
				}
			}
			sum.add(entry)
			sum.series[cell] += entry.Total[q.By]
		}
	})
	report.Gaps = append([]Span{}, report.Gaps...)
	rank := func(subject rctl.Subject) float64 {
		if q.By.IsRate() {
			return sums[subject].Total[q.By]
		}
		return sums[subject].Peak[q.By]
	}
	steps := min(int((r.Until.Sub(start)-1)/step)+1, len(watched))
	for _, subject := range slices.SortedFunc(maps.Keys(sums), func(a, b rctl.Subject) int { return cmp.Or(cmp.Compare(rank(b), rank(a)), compareSubjects(a, b)) }) {
		report.Subjects = append(report.Subjects, sums[subject].summary(subject, report.Seconds, watched[:steps]))
	}
	return report, nil
}

func compareSubjects(a, b rctl.Subject) int {
	return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.ID, b.ID), cmp.Compare(a.Name, b.Name))
}

func (sum *summing) summary(subject rctl.Subject, seconds float64, watched []float64) Summary {
	s := Summary{
		Subject: subject, Origin: sum.Origin, CPUSeconds: sum.Total[rctl.PCPU] / 100, ReadBytes: sum.Total[rctl.ReadBPS], WriteBytes: sum.Total[rctl.WriteBPS],
		Mean: map[string]float64{}, Peak: map[string]float64{}, PeakAt: map[string]time.Time{},
		Commands: sum.topCommands(keptCommands[time.Hour]), Hits: sum.Hits, Series: make([]*float64, len(watched)),
	}
	for r := range rctl.Resource(rctl.NumResources) {
		if sum.Total[r] > 0 {
			s.Mean[r.String()] = sum.Total[r] / seconds
		}
		if sum.Peak[r] > 0 {
			s.Peak[r.String()], s.PeakAt[r.String()] = sum.Peak[r], sum.peakAt[r]
		}
	}
	for cell, seconds := range watched {
		if seconds > 0 {
			s.Series[cell] = new(sum.series[cell] / seconds)
		}
	}
	return s
}
