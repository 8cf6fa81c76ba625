package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

func init() { commands = append(commands, newCgsnapshotCommand) }

func newCgsnapshotCommand() *cobra.Command {
	var snapshot cgtools.SnapshotFlags
	command := newTool("cgsnapshot [-h] [-s] [-b FILE] [-w FILE] [-f FILE] [controller] [...]", "Print the present cgroups as a cgconfig.conf",
		"  cgsnapshot -f /etc/cgconfig.d/saved.conf cpu memory",
		func(host *cgtools.Host, args []string) error { return host.Snapshot(args, snapshot) })
	flags := command.Flags()
	flags.BoolVarP(&snapshot.Silent, "silent", "s", false, "do not warn of settings that are on neither list")
	flags.BoolVarP(&snapshot.Strict, "strict", "t", false, "print only the settings on the allowlist")
	flags.StringVarP(&snapshot.DenyList, "denylist", "b", "", "leave out the settings named in this `file` (default /etc/cgsnapshot_denylist.conf)")
	flags.StringVarP(&snapshot.AllowList, "allowlist", "w", "", "expect the settings named in this `file`")
	flags.StringVarP(&snapshot.File, "file", "f", "", "write to this `file`")
	aliasFlags(command, map[string]string{"blacklist": "denylist", "whitelist": "allowlist"})
	return command
}
