package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgsetCommand, newCgxsetCommand) }

func newCgsetCommand() *cobra.Command {
	return newSetter("cgset", "Change the settings of cgroups", "  cgset -r memory.max=2G -r cpu.weight=50 jobs/ann", new(cgtools.SetFlags))
}

func newCgxsetCommand() *cobra.Command {
	var set cgtools.SetFlags
	command := newSetter("cgxset", "Change settings in the terms of either cgroup version", "  cgxset -1 -r cpu.shares=512 jobs/ann", &set)
	dialectFlags(command, &set.Dialect)
	return command
}

func newSetter(name, short, example string, set *cgtools.SetFlags) *cobra.Command {
	command := newTool(name+" [-r <name=value>] <cgroup_path> ...", short, example,
		func(host *cgtools.Host, args []string) error { return host.Set(args, *set) })
	ignoreScopeFlag(command)
	flags := command.Flags()
	flags.StringArrayVarP(&set.Pairs, "variable", "r", nil, "set `name=value`; a name of the other cgroup version is translated")
	flags.StringVar(&set.CopyFrom, "copy-from", "", "copy the settings of this `group`")
	flags.BoolVarP(&set.Recursive, "recursive", "R", false, "change every group beneath too")
	aliasFlags(command, map[string]string{"rule": "variable"})
	return command
}
