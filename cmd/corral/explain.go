package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"corral/cmd/internal/api"
	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/internal/nss"
	"corral/loader"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules/rctl"
	"corral/rules/source"
)

func init() { commands = append(commands, newExplainCommand) }

// explanation is the output of `corral explain --json` for one process.
type explanation struct {
	api.Report
	Limits []api.Limit `json:"limits"`
}

func newExplainCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "explain [PID]",
		Short: "Say which rule places a process, and what limits it",
		Long: "For a live process, or an imagined one, print the names that it is matched by, the winning rule, why each earlier " +
			"rule lost, where it is and should be, and its limits. The rules are the daemon's, unless a file flag is given or " +
			"no daemon runs. With a file flag and no process, list the running processes that the files would move, " +
			"and with --limits whom each rule would hit.",
		Example: "  corral explain 4242\n  corral explain --user joe --exe /usr/bin/make\n  corral explain --rules new.conf\n  corral explain --limits new.conf --since 7d",
		Args:    cobra.MaximumNArgs(1),
	}
	var paths daemon.Paths
	fileFlags(command, &paths)
	user := command.Flags().String("user", "", "imagine a process of this `user`, by name or uid")
	program := command.Flags().String("exe", "", "imagine that it runs the program at this `path`")
	times := spanFlags(command, "", "with --limits: say how often each rule would have hit since this `time`")
	asJSON := jsonFlag(command)

	command.RunE = func(command *cobra.Command, args []string) error {
		query, hasProcess, err := parseQuery(args, *user, *program)
		if err != nil {
			return err
		}
		if !hasProcess && paths == (daemon.Paths{}) {
			return errors.New("give a PID, or --user and --exe, or --rules or --limits to see what a file would do")
		}
		if *times != (spanText{}) && (hasProcess || paths.Limits == "") {
			return errors.New("--since and --until go with --limits, and no process")
		}
		from, err := openExplainSource(command, paths)
		if err != nil {
			return err
		}
		if !hasProcess {
			return from.preview(command, paths, *times, *asJSON)
		}
		result, err := from.explain(command.Context(), query)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(command, result)
		}
		return printExplanation(command.OutOrStdout(), result)
	}
	return command
}

func parseQuery(args []string, user, program string) (query api.Query, hasProcess bool, err error) {
	switch {
	case len(args) == 1 && user+program != "":
		return query, false, errors.New("give a PID or --user and --exe, not both")
	case len(args) == 1:
		if query.PID, err = strconv.Atoi(args[0]); err != nil || query.PID <= 0 {
			return query, false, fmt.Errorf("%q is not a process id", args[0])
		}
		return query, true, nil
	case user == "" && program != "":
		return query, false, errors.New("--exe needs --user")
	case user == "":
		return query, false, nil
	}
	query, err = api.Imagine(user, program)
	return query, true, err
}

// explainSource takes each language from the daemon, unless it has none or a file was named.
type explainSource struct {
	local                           api.Explainer
	fileLimits                      []rctl.FileRule
	rulesInDaemon, limitsFromDaemon bool
}

func openExplainSource(command *cobra.Command, paths daemon.Paths) (from explainSource, err error) {
	ctx, stateDir := command.Context(), control.StateDir()
	status, err := daemon.StatusRoute.Call(ctx, stateDir, struct{}{})
	running := err == nil
	if err != nil && !errors.Is(err, control.ErrNoDaemon) {
		return from, err
	}
	from.rulesInDaemon, from.limitsFromDaemon = running && paths.Rules == "", running && paths.Limits == ""
	if running && paths == (daemon.Paths{}) {
		return from, nil
	}
	if !running {
		command.PrintErrln("The daemon is not running, so this is what the files say.", control.StillInForce(stateDir))
	} else if paths.Rules == "" {
		paths.Rules = status.Files.Rules
	}

	var ds source.Diagnostics
	cache := nss.NewCache()
	files := daemon.LoadFiles(paths, nss.NewHost(cache), &ds)
	if ds.Sort(); ds.Has(source.Error) {
		command.PrintErr(ds)
		return from, exitStatus(1)
	}
	from.fileLimits = files.Limits
	from.local, err = explainerFor(ctx, files, cache, status)
	return from, err
}

// explainerFor applies the files as the daemon with that status would; the zero Status is none.
func explainerFor(ctx context.Context, files *daemon.Files, cache *nss.Cache, status daemon.Status) (api.Explainer, error) {
	mounts, err := cgroupfs.Detect()
	e := api.Explainer{
		Rules: files.Rules, Bound: files.Bound, Accounts: cache, Mounts: mounts, ByAncestry: true,
		Root: status.CgroupRoot, OnlyUnder: status.OnlyUnder, Leave: status.Leave, DaemonPID: status.PID,
		HoldOn: func(pid int) loader.Hold {
			// Without a daemon nothing is held.
			hold, _ := daemon.HoldRoute.Call(ctx, control.StateDir(), pid)
			return hold
		},
	}
	if status.PID == 0 {
		e.Leave, _ = matcher.ParseLeave(nil)
	}
	if status.OnlyUnder == "" {
		e.Systemd = systemd.NewHost(ctx, mounts, files.Rules, status.CgroupRoot)
	}
	return e, err
}

func (from explainSource) explain(ctx context.Context, query api.Query) (result explanation, err error) {
	if from.rulesInDaemon {
		result.Report, err = daemon.ExplainRoute.Call(ctx, control.StateDir(), query)
	} else {
		result.Report, err = from.local.Explain(ctx, query)
	}
	switch {
	case err != nil:
	case from.limitsFromDaemon:
		result.Limits, err = limitsInForce(ctx, result.Report)
	default:
		result.Limits = api.FileLimits(ctx, from.fileLimits, result.Report, from.local.Accounts)
	}
	return result, err
}

func limitsInForce(ctx context.Context, report api.Report) ([]api.Limit, error) {
	subject := fmt.Sprint("user:", report.RealUID)
	if report.PID != 0 {
		subject = fmt.Sprint("process:", report.PID)
	}
	found := []api.Limit{}
	if report.PID != 0 && report.Executable == "" {
		// Nothing limits a kernel thread or a zombie.
		return found, nil
	}
	filter, err := rctl.ParseFilter(subject, nss.System{})
	if err != nil {
		return nil, err
	}
	usages, err := api.ApplicableRoute.Call(ctx, control.StateDir(), filter)
	for _, s := range usages {
		found = append(found, api.Limit{Rule: s.Rule.String(), Source: s.Source, Amount: s.Amount, Holder: s.Subject.String(), Usage: &s.Usage, Until: s.Until, HeldBy: s.HeldBy})
		if s.Rule.Action == rctl.Exempt {
			found[len(found)-1].Holder, found[len(found)-1].Usage = "", nil
		}
	}
	return found, err
}
