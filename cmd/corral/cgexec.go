package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgexecCommand) }

func newCgexecCommand() *cobra.Command {
	var place cgtools.PlaceFlags
	command := newTool("cgexec [-h] [-g <controllers>:<path>] [--sticky] command [arguments] ...",
		"Run a command in the given cgroups, or in those of the rules", "  cgexec -g cpu,memory:jobs/ann make -j8",
		func(host *cgtools.Host, args []string) error { return host.Exec(args, place) })
	placeFlags(command, &place)
	command.Flags().SetInterspersed(false)
	return command
}

func placeFlags(command *cobra.Command, place *cgtools.PlaceFlags) {
	groupsFlag(command, &place.Groups)
	command.Flags().BoolVarP(&place.Sticky, "sticky", "s", false, "keep the rules from the process and its future descendants")
	command.Flags().BoolVarP(&place.ReplaceIdle, "replace", "r", false, "end the idle process of the systemd scope")
}
