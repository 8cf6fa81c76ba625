package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newLscgroupCommand) }

func newLscgroupCommand() *cobra.Command {
	var groups []string
	command := newTool("lscgroup [-h] [[-g] <controllers>:<path>] [...]", "List cgroups", "  lscgroup cpu:jobs",
		func(host *cgtools.Host, args []string) error { return host.ListGroups(append(groups, args...)) })
	groupsFlag(command, &groups)
	return command
}
