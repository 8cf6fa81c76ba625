package main

import (
	"errors"

	"github.com/spf13/cobra"

	"corral/internal/control"
	"corral/internal/daemon"
	"corral/rules/source"
)

func init() { commands = append(commands, newReloadCommand) }

func newReloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon read its files again",
		Long: "All or nothing: after an error the previous files stay in force and the exit status is 1. " +
			"Otherwise it returns once the running processes are placed by the new rules.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ds, err := daemon.ReloadRoute.Call(command.Context(), control.StateDir(), struct{}{})
			command.PrintErr(ds)
			if ds.Has(source.Error) {
				return errors.New("the files are refused; the previous configuration stays in force")
			}
			return err
		},
	}
}
