package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"corral/accounting/history"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/rules/rctl"
)

func init() { commands = append(commands, newSuggestCommand) }

const regularUsers = "loginclass:1000-60000"

// advice is the output of `corral suggest --json`.
type advice struct {
	history.Span
	Seconds     float64              `json:"recorded_seconds"`
	Enough      bool                 `json:"enough"`
	Suggestions []history.Suggestion `json:"suggestions"`
}

func newSuggestCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "suggest [SUBJECT...]",
		Short: "Print limits that fit the history",
		Long: "Print an rctl.conf for a user, each user of a class, or a service or container, with the reasons for each amount. " +
			"Without a subject it is for " + regularUsers + ". It changes nothing, and needs root but no daemon.",
		Example: "  corral suggest >new.conf\n  corral suggest --since 7d loginclass:students user:build jail:nginx",
	}
	times := spanFlags(command, "14d", "go by the history from this `time`")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if len(args) == 0 {
			args = []string{regularUsers}
		}
		subjects, err := parseSubjects(args)
		if err != nil {
			return err
		} else if os.Geteuid() != 0 {
			return errors.New("only root reads the whole history")
		}
		report, err := makeReport(command, *times, history.Query{})
		if err != nil {
			return err
		} else if report.Seconds == 0 {
			return fmt.Errorf("too little history: %w", errNoHistory)
		}
		result, accounts := advice{report.Span, report.Seconds, report.Seconds >= history.EnoughHistory.Seconds(), nil}, nss.NewCache()
		for i, subject := range subjects {
			found := report.Suggest(command.Context(), subject, accounts)
			if len(found) == 0 {
				return fmt.Errorf("too little history: it has nothing of %s", args[i])
			}
			result.Suggestions = append(result.Suggestions, found...)
		}
		if !result.Enough {
			command.PrintErrln("warning:", tooLittle)
		}
		if *asJSON {
			return printJSON(command, result)
		}
		_, err = fmt.Fprint(command.OutOrStdout(), result.file())
		return err
	}
	return command
}

const tooLittle = "too little history: with less than a day, these amounts may stop work that has not been seen"

func parseSubjects(args []string) (subjects []rctl.Subject, err error) {
	for _, arg := range args {
		filter, err := parseFilter(arg)
		subject, isComplete := filter.Subject()
		if !isComplete || subject.Kind == rctl.Process || strings.Count(arg, ":") != 1 || strings.ContainsAny(arg, "# ") {
			return nil, errors.Join(fmt.Errorf("%q is no subject such as loginclass:students, user:joe or jail:nginx", arg), err)
		}
		subjects = append(subjects, subject)
	}
	return subjects, nil
}

func (a advice) file() string {
	text, names := "# "+describeSpan(a.Span, a.Seconds)+"\n", userNames{}
	if !a.Enough {
		text += "# There is " + tooLittle + ".\n"
	}
	for _, s := range a.Suggestions {
		describe := func(p history.Peak) string {
			return fmt.Sprintf("%s (%s, %s)", s.Rule.Resource.Describe(uint64(p.Usage)), names.short(p.Subject), minuteText(p.At))
		}
		seen, margin, hit := "none seen", fmt.Sprint(history.Margin, " times that"), "nobody"
		if s.Peak.Usage > 0 {
			seen = "peak " + describe(s.Peak)
		}
		if s.Members > 1 {
			seen += fmt.Sprintf(" among %d", s.Members)
		}
		if s.IsLeast {
			margin = "the least suggested"
		}
		if len(s.Runaways) > 0 {
			hit = listSome(s.Runaways, func(p history.Peak) string { return "a runaway of " + describe(p) })
		}
		text += fmt.Sprintf("%s  # %s; margin: %s; would have hit %s\n", exactText(s.Rule, names), seen, margin, hit)
	}
	return text
}

// exactText shortens an amount only by whole units, and names a user only if a file can.
func exactText(rule rctl.Rule, names userNames) string {
	id, amount, suffixes := names.identifier(rule.Subject), rule.Amount, []string{"", "m", "g", "t"}
	if eventlog.Quote(id) != id || strings.ContainsAny(id, "#:") {
		id = rule.Subject.Identifier()
	}
	for unit := uint64(1 << 20); amount%unit == 0 && len(suffixes) > 1; unit = 1 << 10 {
		amount, suffixes = amount/unit, suffixes[1:]
	}
	return strings.Replace(rule.Format(id, false), "="+strconv.FormatUint(rule.Amount, 10), fmt.Sprint("=", amount, suffixes[0]), 1)
}
