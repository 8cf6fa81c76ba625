package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newLssubsysCommand) }

func newLssubsysCommand() *cobra.Command {
	var list cgtools.SubsystemFlags
	command := newTool("lssubsys [-i] [-m] [-M] [controller] [...]", "List the controllers, one hierarchy a line", "  lssubsys -am",
		func(host *cgtools.Host, args []string) error {
			host.ListSubsystems(args, list)
			return nil
		})
	flags := command.Flags()
	flags.BoolVarP(&list.All, "all", "a", false, "also list controllers that are not mounted")
	flags.BoolVarP(&list.Hierarchies, "hierarchies", "i", false, "print each hierarchy's number")
	flags.BoolVarP(&list.MountPoint, "mount-point", "m", false, "print the first mount point")
	flags.BoolVarP(&list.AllMountPoints, "all-mount-points", "M", false, "print every mount point")
	aliasFlags(command, map[string]string{"mount-points": "mount-point"})
	return command
}
