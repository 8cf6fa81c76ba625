package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCggetCommand, newCgxgetCommand) }

func newCggetCommand() *cobra.Command {
	var get cgtools.GetFlags
	command := newGetter("cgget", "Print the settings and counters of cgroups", "  cgget -nv -r memory.max jobs/ann\n  cgget -g cpu:jobs/ann", &get)
	command.Flags().BoolVarP(&get.Mode, "mode", "m", false, "print whether the host uses cgroup v1, v2 or both")
	command.Flags().BoolVarP(&get.Controllers, "controllers", "c", false, "print each controller's cgroup version")
	return command
}

func newCgxgetCommand() *cobra.Command {
	var get cgtools.GetFlags
	command := newGetter("cgxget", "Print settings and counters in the terms of either cgroup version", "  cgxget -1 -r memory.stat jobs/ann", &get)
	dialectFlags(command, &get.Dialect)
	return command
}

func newGetter(name, short, example string, get *cgtools.GetFlags) *cobra.Command {
	command := newTool(name+" [-nv] [-r <name>] [-g <controllers>] [-a] <path> ...", short, example,
		func(host *cgtools.Host, args []string) error { return host.Get(args, *get) })
	ignoreScopeFlag(command)
	flags := command.Flags()
	flags.StringArrayVarP(&get.Names, "variable", "r", nil, "print the file of this `name`")
	flags.StringArrayVarP(&get.Groups, "group", "g", nil, "print all files of these `controllers[:path]`")
	flags.BoolVarP(&get.All, "all", "a", false, "print the files of every controller")
	flags.BoolVarP(&get.NoHeaders, "no-headers", "n", false, "leave out the names of the groups")
	flags.BoolVarP(&get.ValuesOnly, "values-only", "v", false, "leave out the names of the files")
	return command
}
