package main

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/rules/rctl"
)

func init() { commands = append(commands, newEventsCommand) }

func newEventsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "events",
		Short: "Follow placements, denials and rule matches",
		Long: "Print a line for each thing that the daemon does, until interrupted. " +
			"With --since, print the denials and matches that the journal has, and exit. " +
			"A user other than root sees only their own processes.",
		Example: "  corral events --kind denial --user joe\n  corral events --since 24h --user joe\n  corral events --action devctl --json",
		Args:    cobra.NoArgs,
	}
	var filter eventlog.Filter
	flags := command.Flags()
	kinds := flags.StringSlice("kind", nil, "only these kinds: placement, failure, displacement, match, denial, held")
	user := flags.String("user", "", "only this user's processes")
	flags.Uint32Var(&filter.PID, "pid", 0, "only this process")
	flags.StringVar(&filter.Rule, "rule", "", "only rules that contain this text, such as maxproc or cgrules.conf:3")
	flags.StringVar(&filter.Action, "action", "", "only this rctl action, such as devctl or sigterm")
	times := spanFlags(command, "", "read the journal from this `time`")
	count := flags.Uint("count", 0, "exit after this many events")
	asJSON := jsonFlag(command)

	command.RunE = func(command *cobra.Command, _ []string) error {
		if err := completeFilter(&filter, *kinds, *user); err != nil {
			return err
		}
		if *times != (spanText{}) {
			return printHistory(command, filter, *times, *count, *asJSON)
		}
		var seen uint
		names := userNames{}
		var writeErr error
		err := eventlog.Follow.Follow(command.Context(), control.StateDir(), filter, func(event eventlog.Event) bool {
			if event.Kind == "" {
				command.PrintErrln("Following events.")
				return true
			}
			writeErr = writeEvent(command.OutOrStdout(), event, names, "15:04:05.000", *asJSON)
			seen++
			return writeErr == nil && seen != *count
		})
		if err != nil {
			return err
		}
		return writeErr
	}
	return command
}

// completeFilter refuses a misspelt word, which would otherwise look like a quiet machine.
func completeFilter(filter *eventlog.Filter, kinds []string, user string) (err error) {
	for _, kind := range kinds {
		if !slices.Contains(eventlog.Kinds, eventlog.Kind(kind)) {
			return fmt.Errorf("unknown kind %q; the kinds are %v", kind, eventlog.Kinds)
		}
		filter.Kinds = append(filter.Kinds, eventlog.Kind(kind))
	}
	if filter.Action != "" {
		action, err := rctl.ParseAction(filter.Action)
		if err != nil {
			return err
		}
		filter.Action = action.String()
	}
	filter.UID, err = parseUser(user)
	return err
}

// parseUser returns nil for "".
func parseUser(user string) (*uint32, error) {
	if user == "" {
		return nil, nil
	}
	parsed, err := rctl.ParseFilter("user:"+user, nss.System{})
	subject, _ := parsed.Subject()
	return &subject.ID, err
}

func writeEvent(out io.Writer, event eventlog.Event, names userNames, timeLayout string, asJSON bool) error {
	if name := names.identifier(rctl.Subject{Kind: rctl.User, ID: event.UID}); event.Kind != eventlog.Lost && name != fmt.Sprint(event.UID) {
		event.User = name
	}
	if asJSON {
		return json.NewEncoder(out).Encode(event)
	}
	line := fmt.Sprintf("%s %-9s", event.Time.Local().Format(timeLayout), event.Kind)
	add := func(key, value string) {
		if value != "" {
			line += " " + key + "=" + eventlog.Quote(value)
		}
	}
	switch {
	case event.Notice != "":
		line += " " + event.Notice
	case event.Kind != eventlog.Lost:
		line += fmt.Sprintf(" pid=%d uid=%d", event.PID, event.UID)
		add("command", event.Command)
		add("rule", event.Rule)
		add("setting", event.Setting)
		add("destination", event.Destination)
		add("jail", event.Jail)
		add("error", event.Error)
	}
	if event.Count > 1 || event.Kind == eventlog.Lost {
		add("count", strconv.FormatUint(event.Count, 10))
	}
	if event.Notice == "" {
		add("user", event.User)
		add("container", event.Container)
		if event.Usage > 0 {
			add("usage", strconv.FormatUint(event.Usage, 10))
		}
	}
	if event.DryRun {
		line += " (dry run)"
	}
	_, err := fmt.Fprintln(out, line)
	return err
}
