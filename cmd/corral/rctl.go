package main

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

func init() { commands = append(commands, newRctlCommand) }

const rctlUsage = "usage: rctl [ -h ] [-a rule | -l filter | -r filter | -u filter | filter]"

// rctlRun is one run of the command. Scripts rely on its stdout and exit status being FreeBSD's.
type rctlRun struct {
	command                   *cobra.Command
	add, limits, remove, used bool
	human, numeric            bool
	asJSON                    *bool
	lasts                     time.Duration
	dryRun                    bool
	since                     string

	names    userNames
	failures int
}

func newRctlCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "rctl [-h] [-n] [-a [--for time] [--dry-run] rule... | -l filter... | -r filter... | -u filter... | filter...]",
		Short: "Show and change resource limits",
		Long: `With no flag, list the rules, or those that match a filter.

A rule is subject:subject-id:resource:action=amount/per; rctl.conf(5) describes it.
A filter is a rule with fields left out: ":" matches every rule.
The exit status is the number of arguments that failed.`,
		Example: `  rctl -a user:joe:vmemoryuse:deny=1g
  rctl -a --for 30m user:joe:pcpu:deny=50
  rctl -hu jail:nginx.service
  rctl -l process:512
  rctl -r user:joe`,
		Annotations:           map[string]string{toolAnnotation: ""},
		DisableFlagsInUseLine: true,
	}
	run := &rctlRun{command: command, asJSON: jsonFlag(command), names: userNames{}}
	flags := command.Flags()
	flags.BoolVarP(&run.add, "add", "a", false, "add the rules")
	flags.Func("for", "with -a: end the rules after this `time`, such as 30m or 2d", func(text string) (err error) {
		run.lasts, err = rctl.ParseDuration(text)
		return err
	})
	flags.BoolVar(&run.dryRun, "dry-run", false, "with -a: add nothing, and say whom the rules would hit now")
	flags.StringVar(&run.since, "since", "", "with --dry-run: say whom they would have hit since this `time`, such as 8h or 7d")
	flags.BoolVarP(&run.limits, "limits", "l", false, "show every rule that applies to a subject")
	flags.BoolVarP(&run.remove, "remove", "r", false, "remove the rules that match")
	flags.BoolVarP(&run.used, "usage", "u", false, "show what a subject uses")
	flags.BoolVarP(&run.human, "human", "h", false, "shorten amounts with K, M, G, T and P")
	flags.BoolVarP(&run.numeric, "numeric", "n", false, "show users by number")
	// Declared here, since cobra's own would take -h.
	flags.Bool("help", false, "show this help")
	command.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return run.stop("rctl: %v\n%s", err, rctlUsage) })
	command.RunE = func(_ *cobra.Command, args []string) error { return run.execute(args) }
	return command
}

func (r *rctlRun) execute(args []string) error {
	mode, modes := r.listRules, 0
	for _, choice := range []struct {
		chosen bool
		mode   func([]string) error
	}{{r.add, r.addRules}, {r.limits, r.showLimits}, {r.remove, r.removeRules}, {r.used, r.showUsage}} {
		if choice.chosen {
			mode = choice.mode
			modes++
		}
	}
	switch {
	case modes > 1:
		return r.stop("rctl: at most one of -a, -l, -r, or -u may be specified")
	case r.lasts != 0 && !r.add:
		return r.stop("rctl: --for goes with -a")
	case r.dryRun && !r.add, r.since != "" && !r.dryRun:
		return r.stop("rctl: --dry-run goes with -a, and --since with both")
	case modes == 1 && len(args) == 0:
		return r.stop(rctlUsage)
	case len(args) == 0:
		args = []string{":"}
	}
	if err := mode(args); err != nil {
		return r.stop("rctl: %v", err)
	}
	if r.failures > 0 {
		// 256 failures must not look like none.
		return exitStatus(min(r.failures, 255))
	}
	return nil
}

func (r *rctlRun) stop(format string, args ...any) error {
	r.command.PrintErrf(format+"\n", args...)
	return exitStatus(1)
}

// fail reports a failed argument, and returns an error only if the others must fail too.
func (r *rctlRun) fail(attempt, arg string, err error) error {
	if errors.Is(err, control.ErrNoDaemon) {
		return err
	}
	if refusal, ok := errors.AsType[*rctl.Error](err); ok && refusal.Reason == rctl.Malformed {
		attempt = "malformed rule"
	}
	r.command.PrintErrf("rctl: %s '%s': %v\n", attempt, arg, err)
	r.failures++
	return nil
}

// numbersFirst is how `rctl -a -n` reads users: digits are a uid even if some user has that name.
type numbersFirst struct{ nss.System }

func (n numbersFirst) UserID(name string) (uint32, error) {
	if _, err := strconv.ParseUint(name, 10, 32); err == nil {
		return 0, nss.ErrUnknown
	}
	return n.System.UserID(name)
}

// userNames remembers lookups for the length of a command.
type userNames map[uint32]string

// identifier gives a subject's id as people know it: a user by name, if the uid has one.
func (names userNames) identifier(subject rctl.Subject) string {
	if subject.Kind != rctl.User {
		return subject.Identifier()
	}
	if _, known := names[subject.ID]; !known {
		name, err := nss.System{}.UserName(subject.ID)
		if err != nil {
			name = subject.Identifier()
		}
		names[subject.ID] = name
	}
	return names[subject.ID]
}

// subject gives kind:id, safe for a terminal.
func (names userNames) subject(subject rctl.Subject) string {
	return fmt.Sprintf("%s:%s", subject.Kind, eventlog.Quote(names.identifier(subject)))
}

// short is subject, with a service or container by its name alone.
func (names userNames) short(subject rctl.Subject) string {
	if subject.Kind == rctl.Jail {
		subject.Name = cgroupfs.ShortName(subject.Name)
	}
	return names.subject(subject)
}

// rule is for people: a short amount may be rounded.
func (names userNames) rule(rule rctl.Rule) string {
	return rule.Format(eventlog.Quote(names.identifier(rule.Subject)), true)
}
