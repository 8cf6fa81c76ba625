package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgconfigparserCommand) }

func newCgconfigparserCommand() *cobra.Command {
	var inputs []cgtools.Input
	var perm cgtools.PermFlags
	command := newTool("cgconfigparser [-h] [-f mode] [-d mode] [-s mode] [-t <tuid>:<tgid>] [-a <agid>:<auid>] [-l FILE] [-L DIR] ...", "Mount and make what cgconfig.conf files declare",
		"  cgconfigparser -l /etc/cgconfig.conf -L /etc/cgconfig.d",
		func(host *cgtools.Host, args []string) error {
			if err := noOperands(args); err != nil {
				return err
			}
			return host.Load(inputs, perm)
		})
	inputFlags(command, &inputs)
	permFlags(command, &perm)
	return command
}
