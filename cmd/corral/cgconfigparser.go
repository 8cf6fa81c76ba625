package main

import (
	"github.com/spf13/cobra"

	"corral/internal/tools"
)

func init() { commands = append(commands, newCgconfigparserCommand) }

func newCgconfigparserCommand() *cobra.Command {
	var inputs []tools.Input
	var perm tools.PermFlags
	command := newTool("cgconfigparser [options] {-l FILE | -L DIRECTORY}...", "Mount and make what cgconfig.conf files declare",
		"  cgconfigparser -l /etc/cgconfig.conf -L /etc/cgconfig.d",
		func(host *tools.Host, args []string) error {
			if err := noOperands(args); err != nil {
				return err
			}
			return host.Load(inputs, perm)
		})
	add := func(directory bool) func(string) error {
		return func(path string) error {
			inputs = append(inputs, tools.Input{Path: path, Directory: directory})
			return nil
		}
	}
	command.Flags().FuncP("load", "l", "load this `file`", add(false))
	command.Flags().FuncP("load-directory", "L", "load the files of this `directory`", add(true))
	permFlags(command, &perm)
	return command
}
