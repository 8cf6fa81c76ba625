package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgcreateCommand) }

func newCgcreateCommand() *cobra.Command {
	var groups []string
	var perm cgtools.PermFlags
	var scope cgtools.ScopeFlags
	command := newTool("cgcreate [-h] [-f mode] [-d mode] [-s mode] [-t <tuid>:<tgid>] [-a <agid>:<auid>] -g <controllers>:<path> [-g ...]",
		"Make cgroups, with their parents",
		"  cgcreate -t ann:ann -g cpu,memory:jobs/ann",
		func(host *cgtools.Host, args []string) error {
			if len(args) > 0 {
				return cgtools.Misuse("cgcreate: wrong arguments ("+args[0]+")", "a group goes after -g")
			}
			return host.Create(groups, perm, scope)
		})
	groupsFlag(command, &groups)
	permFlags(command, &perm)
	flags := command.Flags()
	flags.BoolVarP(&scope.Create, "scope", "c", false, "make a delegated systemd scope; the path is NAME.slice/NAME.scope")
	flags.StringVarP(&scope.PID, "pid", "p", "", "start the scope with this `process` instead of an idle one")
	flags.BoolVarP(&scope.SetDefault, "setdefault", "S", false, "make the scope the default for relative paths")
	return command
}
