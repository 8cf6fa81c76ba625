package main

import (
	"github.com/spf13/cobra"

	"corral/internal/tools"
)

func init() { commands = append(commands, newCgcreateCommand) }

func newCgcreateCommand() *cobra.Command {
	var groups []string
	var perm tools.PermFlags
	var scope tools.ScopeFlags
	command := newTool("cgcreate [options] -g CONTROLLERS:PATH...", "Make cgroups, with their parents",
		"  cgcreate -t ann:ann -g cpu,memory:jobs/ann",
		func(host *tools.Host, args []string) error {
			if err := noOperands(args); err != nil {
				return err
			}
			return host.Create(groups, perm, scope)
		})
	groupsFlag(command, &groups)
	permFlags(command, &perm)
	flags := command.Flags()
	flags.BoolVarP(&scope.Create, "scope", "c", false, "make a delegated systemd scope; the path is NAME.slice/NAME.scope")
	flags.IntVarP(&scope.PID, "pid", "p", 0, "start the scope with this `process` instead of an idle one")
	flags.BoolVarP(&scope.SetDefault, "setdefault", "S", false, "make the scope the default for relative paths")
	return command
}
