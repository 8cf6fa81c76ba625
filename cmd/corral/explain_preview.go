package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"corral/accounting/history"
	"corral/cmd/internal/api"
	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/rules/rctl"
)

// shownOver is how many of those whom a rule hits are named. The JSON has all.
const shownOver = 20

// filePreview is the output of `corral explain --json` for files alone.
type filePreview struct {
	api.Preview
	Limits []history.Impact `json:"limits,omitzero"`
}

func (from explainSource) preview(command *cobra.Command, paths daemon.Paths, times spanText, asJSON bool) (err error) {
	var result filePreview
	if result.Preview, err = from.local.Preview(command.Context()); err != nil {
		return err
	}
	rules, isPast := []rctl.Rule{}, times != spanText{}
	for _, r := range from.fileLimits {
		rules = append(rules, r.Rule)
	}
	switch {
	case paths.Limits == "":
	case isPast:
		result.Limits, err = replay(command, times, rules)
	case os.Geteuid() != 0 || from.local.DaemonPID == 0:
		command.PrintErrln("Whom the limits would hit now is not known: that takes root and a running daemon.")
	default:
		result.Limits, err = api.PreviewRoute.Call(command.Context(), control.StateDir(), api.Trial{Rules: rules})
	}
	if err != nil {
		return err
	} else if asJSON {
		return printJSON(command, result)
	}
	out := command.OutOrStdout()
	printImpacts(out, result.Limits, isPast)
	if paths.Rules+paths.Config != "" || len(result.Moves) > 0 {
		err = printPreview(out, result.Preview)
		fmt.Fprint(out, from.local.Notes(result.Units))
	}
	return err
}

// replay says on stderr how much history there is.
func replay(command *cobra.Command, times spanText, rules []rctl.Rule) ([]history.Impact, error) {
	path := flushedHistory(command)
	span, err := times.parse(time.Now())
	if err != nil {
		return nil, err
	}
	reading, err := history.Read(path, span, true)
	if err != nil {
		return nil, err
	}
	impacts, seconds := reading.Replay(command.Context(), rules, nss.NewCache())
	if seconds == 0 {
		return nil, errNoHistory
	}
	command.PrintErrln(describeSpan(reading.Span, seconds))
	return impacts, nil
}

var errNoHistory = errors.New("there is no history of that time; a running daemon keeps one from now on")

func printImpacts(out io.Writer, impacts []history.Impact, isPast bool) {
	names, verb := userNames{}, "would hit"
	if isPast {
		verb = "would have hit"
	}
	for _, impact := range impacts {
		rule := names.rule(impact.Rule)
		switch {
		case impact.Unknown != "":
			fmt.Fprintf(out, "%s: not known, since %s\n", rule, impact.Unknown)
		case len(impact.Over) == 0:
			fmt.Fprintf(out, "%s %s nobody\n", rule, verb)
		default:
			fmt.Fprintf(out, "%s %s %d:\n", rule, verb, len(impact.Over))
		}
		for _, over := range impact.Over[:min(len(impact.Over), shownOver)] {
			fmt.Fprintln(out, " ", describeOver(impact.Rule, over, names))
		}
		if more := len(impact.Over) - shownOver; more > 0 {
			fmt.Fprintf(out, "  and %d more\n", more)
		}
	}
}

func describeOver(rule rctl.Rule, over history.Over, names userNames) string {
	who, usage := names.short(over.Subject), rule.Resource.Describe(uint64(over.Usage+0.5))
	if over.UID != nil {
		who += fmt.Sprintf(" (%s, %s)", eventlog.Quote(names.identifier(rctl.Subject{Kind: rctl.User, ID: *over.UID})), eventlog.Quote(over.Command))
	}
	if over.Last.IsZero() {
		return who + " has " + usage
	}
	var times []string
	for i, count := range []int{over.Minutes, over.Hours} {
		if count > 0 {
			times = append(times, plural(count, []string{"minute", "earlier hour"}[i]))
		}
	}
	return fmt.Sprintf("%s in %s, with up to %s, last at %s", who, strings.Join(times, " and "), usage, minuteText(over.Last))
}

func plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}
