package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"corral/accounting/history"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

func init() { commands = append(commands, newReportCommand) }

func newReportCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "report",
		Short: "Say who used what, from the history",
		Long: "Rank users, classes, services and containers by what they used, with their peaks, their commands and the limits " +
			"that they hit. A user other than root sees only their own. Root needs no daemon.",
		Example: "  corral report --since 8h\n  corral report --since 02:50 --until 03:10 --by memoryuse\n  corral report --user joe --json",
		Args:    cobra.NoArgs,
	}
	times, flags := spanFlags(command, "", "from this `time`, or else for a day"), command.Flags()
	user := flags.String("user", "", "only this `user`")
	by := flags.String("by", rctl.PCPU.String(), "rank by this `resource`, such as memoryuse or writebps")
	top := flags.Uint("top", 20, "print this many, or with 0 all; the JSON has all")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		var query history.Query
		var byErr error
		query.By, byErr = rctl.ParseResource(*by)
		if query.UID, err = parseUser(*user); err != nil || byErr != nil {
			return errors.Join(err, byErr)
		}
		report, err := makeReport(command, *times, query)
		if err != nil {
			return err
		}
		names := userNames{}
		if !*asJSON {
			view := reportView{names: names, draws: term.IsTerminal(int(os.Stdout.Fd()))}
			return view.print(command.OutOrStdout(), &report, int(*top))
		}
		for i, s := range report.Subjects {
			if report.Subjects[i].Name = names.identifier(s.Subject); s.Subject.Kind == rctl.Jail {
				report.Subjects[i].Name = cgroupfs.ShortName(s.Subject.Name)
			}
		}
		return printJSON(command, report)
	}
	return command
}

func makeReport(command *cobra.Command, times spanText, query history.Query) (report history.Report, err error) {
	var path string
	if os.Geteuid() == 0 {
		path = flushedHistory(command)
	}
	if query.Span, err = times.parse(time.Now()); err != nil {
		return report, err
	} else if path == "" {
		return api.ReportRoute.Call(command.Context(), control.StateDir(), query)
	}
	return history.MakeReport(path, query)
}

// flushedHistory returns the path of the file, once the daemon has written what it has.
func flushedHistory(command *cobra.Command) string {
	const patience = 30 * time.Second
	ctx, cancel := context.WithTimeout(command.Context(), patience)
	defer cancel()
	if _, err := api.FlushRoute.Call(ctx, control.StateDir(), struct{}{}); err != nil && !errors.Is(err, control.ErrNoDaemon) && os.Geteuid() == 0 {
		command.PrintErrln("warning:", err)
	}
	return history.PathFor(control.StateDir())
}

func describeSpan(span history.Span, seconds float64) string {
	return fmt.Sprintf("From %s to %s, of which %s is recorded.", minuteText(span.Since), minuteText(span.Until), lengthText(seconds))
}
