package main

import (
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgrulesengdCommand) }

func newCgrulesengdCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "cgrulesengd [options]",
		Short: "Run the daemon with the flags of libcgroup's",
		Long: "Run the daemon on the default files, in the background, logging errors to syslog, without metrics.\n" +
			"SIGUSR2, SIGUSR1 and SIGHUP reload the files; SIGINT and SIGTERM stop it.",
		Example:               "  cgrulesengd -n -v -f -",
		Annotations:           map[string]string{toolAnnotation: libcgroupTool},
		DisableFlagsInUseLine: true,
		// The facility is attached to -s, which the flag package cannot express.
		DisableFlagParsing: true,
	}
	engine := cgtools.EngineFlags{Version: version}
	flags := command.Flags()
	flags.CountVarP(&engine.Verbose, "verbose", "v", "log more: warnings, then notices, then every move")
	flags.CountVarP(&engine.Quiet, "quiet", "q", "log less")
	flags.BoolVarP(&engine.NoLog, "nolog", "Q", false, "log nothing")
	flags.StringVarP(&engine.LogFile, "logfile", "f", "", "log to this `file`; - is standard output")
	flags.StringVarP(&engine.Syslog, "syslog", "s", "", "log to syslog, with `facility` D (daemon) or 0 to 7 (local), as in -s3")
	flags.Lookup("syslog").NoOptDefVal = "D"
	flags.BoolVarP(&engine.Foreground, "nodaemon", "n", false, "stay in the foreground")
	flags.BoolVarP(&engine.Debug, "debug", "d", false, "stay in the foreground and log everything to standard output")
	flags.StringVarP(&engine.SocketUser, "socket-user", "u", "", "let this `user` exempt their processes through /run/cgred.socket")
	flags.StringVarP(&engine.SocketGroup, "socket-group", "g", "", "let the members of this `group` do so")
	cgredDefaultsFlag(command, &engine.Defaults)
	help := flags.BoolP("help", "h", false, "show this help")

	command.RunE = func(command *cobra.Command, args []string) error {
		for _, arg := range args {
			if head, facility, found := strings.Cut(arg, "s"); found && len(facility) == 1 && facility != "=" &&
				strings.TrimRight(head, "vqQnd") == "-" {
				arg = head + "s=" + facility
			}
			engine.Args = append(engine.Args, arg)
		}
		if err := errors.Join(flags.Parse(engine.Args), noOperands(flags.Args())); err != nil {
			command.PrintErrf("cgrulesengd: %v\n", asGetopt(command, err))
			return exitStatus(2)
		}
		if *help {
			return command.Help()
		}
		engine.LogLevel = os.Getenv("CGROUP_LOGLEVEL")
		err := cgtools.RunEngine(command.Context(), engine)
		if !cgtools.IsWorded(err) {
			return err
		}
		cgtools.Report(command.ErrOrStderr(), command.Name(), err)
		return exitStatus(cgtools.Status(err))
	}
	return command
}
