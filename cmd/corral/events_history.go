package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

var errEnoughEvents = errors.New("as many events as were asked for")

// printHistory reads the journal itself as root, so that it needs no daemon.
func printHistory(command *cobra.Command, filter eventlog.Filter, since string, count uint, asJSON bool) error {
	start, err := parseSince(since)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(filter.Kinds, func(kind eventlog.Kind) bool {
		return kind != eventlog.Denial && kind != eventlog.Match && kind != eventlog.Held
	}) {
		return errors.New("the history has only the kinds denial, match and held; `journalctl -u corral` has failed moves")
	}
	var seen uint
	show := func(event eventlog.Event) error {
		err := writeEvent(command.OutOrStdout(), event, time.DateTime, asJSON)
		if seen++; err == nil && seen == count {
			return errEnoughEvents
		}
		return err
	}
	period := eventlog.Period{Filter: filter, Since: start}
	if os.Geteuid() == 0 {
		err = eventlog.ReadHistory(command.Context(), period, show)
	} else {
		var shown error
		err = eventlog.History.Follow(command.Context(), control.StateDir(), period, func(event eventlog.Event) bool {
			if event.Kind != "" {
				shown = show(event)
			}
			return event.Kind != "" && shown == nil
		})
		err = errors.Join(err, shown)
	}
	if errors.Is(err, errEnoughEvents) {
		return nil
	}
	if err == nil && seen == 0 {
		command.PrintErrf("The journal has no such event since %s.\n", start.Format(time.DateTime))
	}
	return err
}

func parseSince(text string) (time.Time, error) {
	if ago, err := rctl.ParseDuration(text); err == nil {
		return time.Now().Add(-ago), nil
	}
	for _, layout := range []string{time.DateOnly, "2006-01-02 15:04", time.DateTime, time.RFC3339} {
		if start, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return start, nil
		}
	}
	return time.Time{}, fmt.Errorf(`--since %q is neither a time ago, such as 24h or 7d, nor a date, such as "2026-03-01 14:00"`, text)
}
