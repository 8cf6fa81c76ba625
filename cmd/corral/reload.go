package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/rules/source"
)

func init() { commands = append(commands, newReloadCommand) }

func newReloadCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon read its files again",
		Long: "All or nothing: after an error the previous files stay in force and the exit status is 1. " +
			"Otherwise it returns once the running processes are placed by the new rules. It warns of a new limit that is below present use.",
		Args: cobra.NoArgs,
	}
	dryRun := command.Flags().Bool("dry-run", false, "print the warnings and the changes to the cgroup tree, and change nothing")
	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		var result daemon.DryRunResult
		if *dryRun {
			result, err = daemon.DryRunRoute.Call(command.Context(), control.StateDir(), struct{}{})
		} else {
			result.Diagnostics, err = daemon.ReloadRoute.Call(command.Context(), control.StateDir(), struct{}{})
		}
		if command.PrintErr(result.Diagnostics); result.Diagnostics.Has(source.Error) {
			return errors.New("the files are refused; the previous configuration stays in force")
		}
		for _, change := range result.Changes {
			fmt.Fprintln(command.OutOrStdout(), change)
		}
		return err
	}
	return command
}
