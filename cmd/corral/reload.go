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
	dryRun := command.Flags().Bool("dry-run", false, "print the warnings and what would change, and change nothing")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) (err error) {
		var result daemon.DryRunResult
		if *dryRun || *asJSON {
			result, err = daemon.DryRunRoute.Call(command.Context(), control.StateDir(), struct{}{})
		}
		if !*dryRun && err == nil {
			result.Diagnostics, err = daemon.ReloadRoute.Call(command.Context(), control.StateDir(), struct{}{})
		}
		if err != nil {
			return err
		}
		if result.Diagnostics.Has(source.Error) {
			result.Changed, result.Changes = false, []string{}
			err = errors.New("the files are refused; the previous configuration stays in force")
		}
		if *asJSON {
			result.Diagnostics = append(source.Diagnostics{}, result.Diagnostics...)
			return errors.Join(err, printJSON(command, result))
		}
		command.PrintErr(result.Diagnostics)
		for _, change := range result.Changes {
			fmt.Fprintln(command.OutOrStdout(), change)
		}
		return err
	}
	return command
}
