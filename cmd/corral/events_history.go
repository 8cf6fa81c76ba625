package main

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"corral/internal/control"
	"corral/internal/eventlog"
)

var errEnoughEvents = errors.New("as many events as were asked for")

// printHistory reads the journal itself as root, so that it needs no daemon.
func printHistory(command *cobra.Command, filter eventlog.Filter, times spanText, count uint, asJSON bool) error {
	span, err := times.parse(time.Now())
	if err != nil {
		return err
	}
	if slices.ContainsFunc(filter.Kinds, func(kind eventlog.Kind) bool {
		return kind != eventlog.Denial && kind != eventlog.Match && kind != eventlog.Held
	}) {
		return errors.New("the history has only the kinds denial, match and held; `journalctl -u corral` has failed moves")
	}
	var seen uint
	names := userNames{}
	show := func(event eventlog.Event) error {
		err := writeEvent(command.OutOrStdout(), event, names, time.DateTime, asJSON)
		if seen++; err == nil && seen == count {
			return errEnoughEvents
		}
		return err
	}
	period := eventlog.Period{Filter: filter, Since: span.Since, Until: span.Until}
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
		command.PrintErrf("The journal has no such event since %s.\n", span.Since.Format(time.DateTime))
	}
	return err
}
