package main

import (
	"github.com/spf13/cobra"

	"corral/cmd/internal/daemon"
)

// fileFlags adds the flags that name the configuration files.
func fileFlags(command *cobra.Command, paths *daemon.Paths) {
	flags := command.Flags()
	flags.StringVar(&paths.Rules, "rules", "", "classification rules at this `path` (default /etc/cgrules.conf, then /etc/cgrules.d/)")
	flags.StringVar(&paths.Config, "config", "", "the cgroup tree at this `path` (default /etc/cgconfig.conf, then /etc/cgconfig.d/)")
	flags.StringVar(&paths.Limits, "limits", "", "rctl rules at this `path` (default /etc/rctl.conf, then /etc/rctl.d/)")
}

func cgredDefaultsFlag(command *cobra.Command, reads *bool) {
	command.Flags().BoolVar(reads, "cgred-defaults", false, "follow /etc/sysconfig/cgred and /etc/default/cgred")
}
