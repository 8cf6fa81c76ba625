package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgdeleteCommand) }

func newCgdeleteCommand() *cobra.Command {
	var groups []string
	var recursive bool
	command := newTool("cgdelete [-h] [-r] [[-g] <controllers>:<path>] ...", "Remove cgroups, moving their processes to the parent",
		"  cgdelete -r cpu,memory:jobs",
		func(host *cgtools.Host, args []string) error { return host.Delete(append(groups, args...), recursive) })
	groupsFlag(command, &groups)
	command.Flags().BoolVarP(&recursive, "recursive", "r", false, "remove child groups too")
	return command
}
