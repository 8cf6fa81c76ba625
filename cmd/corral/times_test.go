package main

import (
	"testing"
	"time"
)

func TestTimesAreAsPeopleWriteThem(t *testing.T) {
	now := time.Date(2026, 3, 10, 9, 30, 0, 0, time.FixedZone("", 5*3600+1800))
	for text, want := range map[spanText]string{
		{"8h", ""}:                   "10 01:30 to 10 09:30",
		{"", ""}:                     "09 09:30 to 10 09:30",
		{"3:00", "03:20"}:            "10 03:00 to 10 03:20",
		{"23:00", "01:00"}:           "09 23:00 to 10 01:00",
		{"09:00", "10:00"}:           "10 09:00 to 10 09:30",
		{"7d", "03:00"}:              "03 09:30 to 10 03:00",
		{"2026-03-01", "14:00"}:      "01 00:00 to 01 14:00",
		{"yesterday 14:00", "today"}: "09 14:00 to 10 00:00",
		{"03:00", "1d"}:              "09 03:00 to 09 09:30",
		{"1h", "2h"}:                 "",
		{"2027-01-01", ""}:           "",
		{"8", ""}:                    "",
	} {
		span, err := text.parse(now)
		if got := span.Since.Format("02 15:04") + " to " + span.Until.Format("02 15:04"); (err != nil) != (want == "") || err == nil && got != want {
			t.Errorf("%+v: %s, %v; want %q", text, got, err, want)
		}
	}
}

func TestASparklineTellsAGapFromZero(t *testing.T) {
	if got := sparkline([]*float64{new(0.0), nil, new(4.0), new(7.0)}); got != "▁·▅█" {
		t.Error(got)
	}
}
