package main

import (
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"corral/accounting"
	"corral/accounting/history"
	"corral/cmd/internal/daemon"
	"corral/metrics"
	"corral/rules/rctl"
	"corral/rules/source"
)

// limitsFlags adds the flags of `corral run` that concern rctl rules.
func limitsFlags(command *cobra.Command, options *daemon.Options) {
	flags := command.Flags()
	flags.Func("accounting", "`when` to count usage: auto (the default: from the first rule, query or scrape), always or never", func(when string) error {
		options.Accounting = accounting.Mode(when)
		if !slices.Contains([]accounting.Mode{accounting.Auto, accounting.Always, accounting.Never}, options.Accounting) {
			return errors.New("it is auto, always or never")
		}
		return nil
	})
	options.History = history.Default
	flags.Func("history", "keep a history of usage for this `time`, or with off none (default 14d)", func(text string) (err error) {
		if options.History.Keep = 0; text != "off" {
			options.History.Keep, err = rctl.ParseDuration(text)
		}
		return err
	})
	flags.Func("history.size", "keep the history's file within this `size` (default 150m)", func(text string) (err error) {
		if options.History.Size, err = source.ParseSize(text); err == nil && options.History.Size < history.MinSize {
			err = errors.New("it is at least 1m")
		}
		return err
	})
	flags.BoolVar(&options.Events.TellUsers, "tell-users", false, "write a line to a user's terminals when a limit binds them")
	flags.StringVar(&options.Events.DevctlHook, "devctl-hook", "", "run this `program` for each devctl notice and each process that is held, with RCTL_* in its environment")
	flags.DurationVar(&options.Events.DevctlHookTimeout, "devctl-hook-timeout", 10*time.Second, "kill a devctl hook after this long")
	flags.IntVar(&options.MaxSubjects, "metrics.max-subjects", metrics.DefaultMaxSubjects, "fold the metrics of further users, classes and jails into one series")
}
