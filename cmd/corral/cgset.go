package main

import (
	"github.com/spf13/cobra"

	"corral/internal/tools"
)

func init() { commands = append(commands, newCgsetCommand) }

func newCgsetCommand() *cobra.Command {
	var set tools.SetFlags
	command := newTool("cgset {-r NAME=VALUE... | --copy-from PATH} PATH...", "Change the settings of cgroups",
		"  cgset -r memory.max=2G -r cpu.weight=50 jobs/ann",
		func(host *tools.Host, args []string) error { return host.Set(args, set) })
	ignoreScopeFlag(command)
	flags := command.Flags()
	flags.StringArrayVarP(&set.Pairs, "variable", "r", nil, "set `name=value`; a name of the other cgroup version is translated")
	flags.StringVar(&set.CopyFrom, "copy-from", "", "copy the settings of this `group`")
	flags.BoolVarP(&set.Recursive, "recursive", "R", false, "change every group beneath too")
	aliasFlags(command, map[string]string{"rule": "variable"})
	return command
}
