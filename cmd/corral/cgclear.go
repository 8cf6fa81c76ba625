package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgclearCommand) }

func newCgclearCommand() *cobra.Command {
	var inputs []cgtools.Input
	var onlyEmpty bool
	command := newTool("cgclear [-h] [-l FILE] [-L DIR] [-e]", "Remove the groups of cgconfig.conf files, and unmount what they mount",
		"  cgclear -l /etc/cgconfig.conf -L /etc/cgconfig.d -e",
		func(host *cgtools.Host, args []string) error {
			if err := noOperands(args); err != nil {
				return err
			}
			return host.Clear(inputs, onlyEmpty)
		})
	command.Long = command.Short + ". Processes go to the root. With no file it clears every hierarchy, " +
		"but under systemd only what /etc/cgconfig.conf and /etc/cgconfig.d declare."
	inputFlags(command, &inputs)
	command.Flags().BoolVarP(&onlyEmpty, "only-empty", "e", false, "leave the groups that have processes")
	return command
}
