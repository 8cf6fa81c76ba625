package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"corral/cmd/internal/cgtools"
)

// libcgroupTool is the value of toolAnnotation on a command that reads its flags as libcgroup's do.
const libcgroupTool = "libcgroup"

// printToolHelp begins with libcgroup's line, which callers look for. It is no template, because
// with one the linker keeps every exported method, and the daemon maps megabytes more.
func printToolHelp(command *cobra.Command, _ []string) {
	fmt.Fprintf(command.OutOrStdout(), "Usage: %s\n%s\n\n%s\nExamples:\n%s\n",
		command.UseLine(), cmp.Or(command.Long, command.Short), command.LocalFlags().FlagUsages(), command.Example)
}

// newTool makes one of libcgroup's commands, which report errors by its words and exit statuses.
func newTool(use, short, example string, run func(host *cgtools.Host, args []string) error) *cobra.Command {
	command := &cobra.Command{
		Use: use, Short: short, Example: example,
		Annotations:           map[string]string{toolAnnotation: libcgroupTool},
		Args:                  cobra.ArbitraryArgs,
		DisableFlagsInUseLine: true,
	}
	command.SetHelpFunc(printToolHelp)
	command.SetFlagErrorFunc(func(command *cobra.Command, err error) error {
		command.PrintErrf("%s: %v\n%s\n", command.Name(), asGetopt(command, err), cgtools.UsageHint(command.Name()))
		return exitStatus(cgtools.Status(cgtools.Usagef("%w", err)))
	})
	command.RunE = func(command *cobra.Command, args []string) error {
		ignoreScope, _ := command.Flags().GetBool("ignore-scope")
		host, err := cgtools.NewHost(command.Name(), ignoreScope, command.OutOrStdout(), command.ErrOrStderr())
		if err == nil {
			err = run(host, args)
		}
		if err == nil {
			return nil
		}
		cgtools.Report(command.ErrOrStderr(), command.Name(), err)
		return exitStatus(cgtools.Status(err))
	}
	return command
}

func noOperands(args []string) error {
	if len(args) > 0 {
		return cgtools.Usagef("unexpected %q", args[0])
	}
	return nil
}
