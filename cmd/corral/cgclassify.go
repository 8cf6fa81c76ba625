package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgclassifyCommand) }

func newCgclassifyCommand() *cobra.Command {
	var place cgtools.PlaceFlags
	command := newTool("cgclassify [[-g] <controllers>:<path>] [--sticky | --cancel-sticky] <list of pids>",
		"Move processes to the given cgroups, or to those of the rules", "  cgclassify --sticky -g cpu:batch 4321",
		func(host *cgtools.Host, args []string) error { return host.Classify(args, place) })
	placeFlags(command, &place)
	command.Flags().BoolVar(&place.CancelSticky, "cancel-sticky", false, "let the rules apply to the process again")
	return command
}
