package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"corral/accounting/history"
	"corral/rules/rctl"
)

const timeExamples = `8h, 7d, 03:00, yesterday, 2026-03-01 or "2026-03-01 14:00"`

// spanText is --since and --until, as they were typed.
type spanText struct{ since, until string }

func spanFlags(command *cobra.Command, since, help string) *spanText {
	text := new(spanText)
	command.Flags().StringVar(&text.since, "since", since, help+": "+timeExamples)
	command.Flags().StringVar(&text.until, "until", "", "and up to this `time` (default now)")
	return text
}

// parse takes a day without --since. A time of day is the latest such for --since, and the first after that for --until.
func (s spanText) parse(now time.Time) (span history.Span, err error) {
	until, untilIsClock, err := parseTime("--until", cmp.Or(s.until, "now"), now)
	if err != nil || s.since == "" {
		return history.Span{Since: until.AddDate(0, 0, -1), Until: until}, err
	}
	since, sinceIsClock, err := parseTime("--since", s.since, now)
	if err != nil {
		return span, err
	}
	if _, ago := rctl.ParseDuration(s.since); untilIsClock && ago != nil {
		until = firstAfter(since, until)
	} else if sinceIsClock {
		since = firstAfter(until.AddDate(0, 0, -1), since)
	}
	if until.After(now) {
		until = now
	}
	if !since.Before(until) {
		return span, errors.New("--since must be in the past, and before --until")
	}
	return history.Span{Since: since, Until: until}, nil
}

func firstAfter(start, clock time.Time) time.Time {
	at := onDay(start, clock)
	if !at.After(start) {
		return onDay(start.AddDate(0, 0, 1), clock)
	}
	return at
}

func onDay(day, clock time.Time) time.Time {
	return time.Date(day.Year(), day.Month(), day.Day(), clock.Hour(), clock.Minute(), clock.Second(), 0, day.Location())
}

func parseTime(flag, text string, now time.Time) (at time.Time, isClock bool, err error) {
	if ago, err := rctl.ParseDuration(text); err == nil || text == "now" {
		return now.Add(-ago), false, nil
	}
	dated := strings.NewReplacer("today", now.Format(time.DateOnly), "yesterday", now.AddDate(0, 0, -1).Format(time.DateOnly)).Replace(text)
	for _, layout := range []string{time.DateOnly, "2006-01-02 15:04", "2006-01-02T15:04", time.DateTime, "2006-01-02T15:04:05", time.RFC3339} {
		if at, err := time.ParseInLocation(layout, dated, now.Location()); err == nil {
			return at.In(now.Location()), false, nil
		}
	}
	for _, layout := range []string{"15:04", time.TimeOnly} {
		if clock, err := time.Parse(layout, text); err == nil {
			return firstAfter(now.AddDate(0, 0, -1), clock), true, nil
		}
	}
	return at, false, fmt.Errorf("%s %q is neither a time ago nor a date; write it as %s", flag, text, timeExamples)
}

// minuteText is how times in the history are shown.
func minuteText(at time.Time) string { return at.Local().Format("2006-01-02 15:04") }

// lengthText gives seconds in their two largest units.
func lengthText(seconds float64) string {
	switch s := int64(seconds + 0.5); {
	case seconds < 9.995:
		return fmt.Sprintf("%.2fs", seconds)
	case s < 60:
		return fmt.Sprintf("%.1fs", seconds)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 48*3600:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	default:
		return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
	}
}
