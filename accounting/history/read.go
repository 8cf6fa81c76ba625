package history

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"go.etcd.io/bbolt"
)

// quickBytes is as much of minutes as is read where hours would do.
const quickBytes = 4 << 20

// Span is from Since up to Until.
type Span struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
}

// Reading is the periods of a span, still packed.
type Reading struct {
	// Span is widened to whole periods.
	Span
	// longest is the length of the longest.
	longest time.Duration
	records map[place][]byte
	index   map[place]listing
}

// Read takes minutes if there are few, or if all are asked for; and hours otherwise, or where the minutes have gone.
// A file that does not exist has no periods.
func Read(path string, span Span, allMinutes bool) (*Reading, error) {
	r := &Reading{Span: Span{span.Since.Truncate(time.Minute), span.Until}, longest: time.Minute, records: map[place][]byte{}}
	// A full disk leaves an empty one.
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return r, nil
	}
	err := withFile(path, true, func(db *bbolt.DB) error {
		return db.View(func(tx *bbolt.Tx) (err error) {
			r.index, err = readIndex(tx)
			for _, at := range r.choose(allMinutes) {
				r.records[at] = readRecord(tx, at)
			}
			return err
		})
	})
	if err != nil {
		return nil, fmt.Errorf("cannot read the history in %s: %w", path, err)
	}
	for at := range r.records {
		r.longest = max(r.longest, at.length())
		for _, minute := range r.minutesOf(at) {
			if minute.start().Before(r.Since) {
				r.Since = minute.start()
			} else if !minute.start().Before(r.Until) {
				r.Until = minute.start().Add(time.Minute)
			}
		}
	}
	return r, nil
}

// minutesOf returns those that were watched, in order.
func (r *Reading) minutesOf(at place) (minutes []place) {
	for i, watched := 0, r.index[at].Minutes; watched != 0; i, watched = i+1, watched>>1 {
		if watched&1 != 0 {
			minutes = append(minutes, placeOf(at.start().Add(time.Duration(i)*time.Minute), time.Minute))
		}
	}
	return minutes
}

func (r *Reading) choose(allMinutes bool) (chosen []place) {
	isOutside := func(at place) bool { return at.start().Before(r.Since) || !at.start().Before(r.Until) }
	isGone := func(at place) bool { return r.index[at] == listing{} }
	var size uint64
	for at, l := range r.index {
		if at.length() == time.Minute && !isOutside(at) {
			size += l.Bytes
		}
	}
	for hour := range r.index {
		if hour.length() != time.Hour {
			continue
		}
		all := r.minutesOf(hour)
		wanted := slices.DeleteFunc(slices.Clone(all), isOutside)
		if slices.ContainsFunc(wanted, isGone) || len(wanted) == len(all) && !allMinutes && size > quickBytes {
			wanted = []place{hour}
		}
		chosen = append(chosen, wanted...)
	}
	return chosen
}

// Each visits the periods in order, and returns the gaps between them. A record that is damaged is one.
func (r *Reading) Each(visit func(*Period)) (gaps []Span, damaged int) {
	reached := r.Since
	reach := func(start time.Time) {
		if start.Sub(reached) >= time.Minute {
			gaps = append(gaps, Span{reached, start})
		}
		reached = start.Add(time.Minute)
	}
	for _, at := range slices.SortedFunc(maps.Keys(r.records), func(a, b place) int { return cmp.Compare(a.Start, b.Start) }) {
		period, err := decode(at, r.records[at])
		if err != nil {
			damaged++
			continue
		}
		for _, minute := range r.minutesOf(at) {
			reach(minute.start())
		}
		visit(period)
	}
	reach(r.Until)
	return gaps, damaged
}
