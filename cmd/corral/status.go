package main

import (
	"cmp"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"corral/accounting/ruledb"
	"corral/cmd/internal/daemon"
	"corral/internal/control"
)

func init() { commands = append(commands, newStatusCommand) }

func newStatusCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "status",
		Short: "Show what the daemon does and what this kernel allows",
		Long:  "The exit status is 0 once the daemon is ready and its first scan is done. While it is starting, this waits.",
		Args:  cobra.NoArgs,
	}
	strict := command.Flags().Bool("strict", false, "exit with 1 if anything is degraded, binds nothing, or is not what the files say")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		status, err := daemon.StatusRoute.Call(command.Context(), control.StateDir(), struct{}{})
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(command, status)
		} else {
			err = printStatus(command.OutOrStdout(), status)
		}
		if err == nil && *strict && !status.Clean {
			return exitStatus(1)
		}
		return err
	}
	return command
}

var overrideFormats = map[string]string{
	ruledb.Added: "%s is in no file%s", ruledb.Replaced: "%s replaces %s", ruledb.Removed: "%s of %s was removed",
}

func printStatus(out io.Writer, s daemon.Status) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	state := "ready"
	if s.DryRun {
		state = "ready (dry run: nothing is changed)"
	} else if s.Fallback != "" {
		state = "ready, but NOT ON ITS FILES: it runs on " + s.Fallback
	}
	fmt.Fprintf(table, "state\t%s\n", state)
	fmt.Fprintf(table, "daemon\tversion %s, pid %d, up %v\n", s.Version, s.PID, time.Since(s.Started).Round(time.Second))
	fmt.Fprintf(table, "pins\t%s\n", cmp.Or(s.PinDir, "none: everything ends with the daemon"))
	if s.OnlyUnder != "" {
		fmt.Fprintf(table, "only under\t%s\n", s.OnlyUnder)
	}
	fmt.Fprintf(table, "cgroup root\t%s\n", s.CgroupRoot)
	for _, mount := range s.Hierarchies {
		fmt.Fprintf(table, "hierarchy\tv%d %s at %s\n", mount.Version, mount.Name(), mount.Dir)
	}
	fmt.Fprintf(table, "rules\t%d\n", s.Rules)
	fmt.Fprintf(table, "limits\t%d\n", s.Limits)
	fmt.Fprintf(table, "execs\t%d judged; %d processes moved, %d moves failed, %d events lost\n", s.Execs, s.Placements, s.Failures, s.Lost)
	names := userNames{}
	for _, hold := range s.Held {
		fmt.Fprintf(table, "held\t%s\n", describeHold(hold, names))
	}
	for _, u := range s.Unbound {
		fmt.Fprintf(table, "binds nothing\t%s: %s\n", u.Rule, u.Reason)
	}
	for _, file := range s.Pending {
		fmt.Fprintf(table, "not loaded\tedits to %s; `corral reload --dry-run` shows them\n", file)
	}
	for _, o := range s.Overrides {
		fmt.Fprintf(table, "override\t"+overrideFormats[o.Kind]+"\n", o.Rule, o.Source)
	}
	fmt.Fprintln(table)
	for _, f := range s.Features {
		if f.Degraded {
			fmt.Fprintf(table, "DEGRADED\t%s\t%s\n\t\tto do: %s\n", f.Name, f.Detail, f.Remedy)
		} else {
			fmt.Fprintf(table, "ok\t%s\t%s\n", f.Name, f.Detail)
		}
	}
	return table.Flush()
}
