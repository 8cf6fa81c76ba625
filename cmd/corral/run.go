package main

import (
	"errors"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/loader"
	"corral/loader/matcher"
	"corral/loader/mover"
	"corral/metrics"
)

func init() { commands = append(commands, newRunCommand) }

func newRunCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "run",
		Short: "Run the daemon in the foreground",
		Long: "Build the cgroup tree, place processes by rule, enforce limits and serve metrics. " +
			"SIGHUP and SIGUSR2 reload the files. What is pinned goes on working after the daemon stops, until `corral unload`.",
		Example: "  corral run\n  corral run --rules new.conf --dry-run --state-dir /run/corral-trial --web.listen-address ''",
		Args:    cobra.NoArgs,
	}
	options := daemon.Options{Version: version}
	fileFlags(command, &options.Paths)
	limitsFlags(command, &options)
	flags := command.Flags()
	flags.StringVar(&options.OnlyUnder, "only-under", "", "ignore every process outside this v2 `cgroup`")
	flags.StringVar(&options.CgroupRoot, "cgroup-root", "", "put the whole tree beneath this `cgroup`")
	leave := flags.StringArray("leave", nil, "also never move processes out of the cgroups that match this `glob`; \"none\" drops the defaults (containers, machines, Slurm)")
	flags.BoolVar(&options.DryRun, "dry-run", false, "decide, log and count, but change nothing")
	warm := flags.String("warm", string(mover.WarmAuto), "`when` to keep the kernel's cgroup lock fast: auto (while moves happen), always or never")
	flags.DurationVar(&options.WaitTimeout, "wait-timeout", loader.DefaultWaitTimeout, "longest `time` that a process waits for its move, under the wait option or into a user's slice")
	flags.StringVar(&options.StateDir, "state-dir", control.StateDir(), "`directory` for the socket, the lock and the state file")
	flags.StringVar(&options.LastGood, "last-good", "", "keep good configuration in this `file`, and start on that when the files are refused")
	cgredDefaultsFlag(command, &options.ReadsCgredDefaults)
	flags.StringVar(&options.PinDir, "pin-dir", daemon.DefaultPinDir, "bpffs `directory` for the programs and maps; empty to pin nothing")
	flags.StringArrayVar(&options.ListenAddresses, "web.listen-address", []string{metrics.DefaultAddress}, "serve /metrics on this `address`; empty for none")
	flags.StringVar(&options.WebConfigFile, "web.config.file", "", "TLS and authentication for /metrics, from this `file`")
	level := slog.LevelInfo
	flags.TextVar(&level, "log.level", level, "least `level` to log: debug (every move), info, warn or error")

	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		if options.Leave, err = matcher.ParseLeave(*leave); err != nil {
			return err
		}
		if options.Warm, err = mover.ParseWarm(*warm); err != nil {
			return err
		}
		if options.WaitTimeout <= 0 {
			return errors.New("--wait-timeout must be more than 0")
		}
		options.LogSettings = new(eventlog.Settings)
		options.Log = options.LogSettings.New(level)
		if err = daemon.Run(command.Context(), options); err == nil || !eventlog.ToJournal() {
			return err
		}
		for line := range strings.Lines(err.Error()) {
			options.Log.Error(strings.TrimSpace(line))
		}
		return exitStatus(1)
	}
	return command
}
