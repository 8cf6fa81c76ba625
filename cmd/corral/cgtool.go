package main

import (
	"strings"

	"github.com/spf13/cobra"

	"corral/internal/tools"
)

// newTool makes one of libcgroup's commands, which report errors by its exit statuses.
func newTool(use, short, example string, run func(host *tools.Host, args []string) error) *cobra.Command {
	command := &cobra.Command{
		Use: use, Short: short, Example: example,
		Annotations:           map[string]string{toolAnnotation: ""},
		Args:                  cobra.ArbitraryArgs,
		DisableFlagsInUseLine: true,
	}
	command.SetFlagErrorFunc(func(command *cobra.Command, err error) error {
		return toolStatus(command, tools.Usagef("%v; see --help", err))
	})
	command.RunE = func(command *cobra.Command, args []string) error {
		ignoreScope, _ := command.Flags().GetBool("ignore-scope")
		host, err := tools.NewHost(ignoreScope, command.OutOrStdout(), command.ErrOrStderr())
		if err == nil {
			err = run(host, args)
		}
		return toolStatus(command, err)
	}
	return command
}

func toolStatus(command *cobra.Command, err error) error {
	if err == nil {
		return nil
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		command.PrintErrf("%s: %s\n", command.Name(), line)
	}
	return exitStatus(tools.Status(err))
}

func ignoreScopeFlag(command *cobra.Command) {
	command.Flags().BoolP("ignore-scope", "b", false, "start relative paths at the root, not at the default systemd scope")
}

func groupsFlag(command *cobra.Command, groups *[]string) {
	command.Flags().StringArrayVarP(groups, "group", "g", nil, "a group, as `controllers:path`; may be repeated")
	ignoreScopeFlag(command)
}

func permFlags(command *cobra.Command, perm *tools.PermFlags) {
	flags := command.Flags()
	flags.StringVarP(&perm.Admin, "admin", "a", "", "`user:group` that owns a group and its settings")
	flags.StringVarP(&perm.Task, "task", "t", "", "`user:group` that may put processes in a group")
	flags.StringVarP(&perm.DirMode, "dperm", "d", "", "`mode` of a group's directory")
	flags.StringVarP(&perm.FileMode, "fperm", "f", "", "`mode` of a group's settings")
	flags.StringVarP(&perm.TaskMode, "tperm", "s", "", "`mode` of tasks, or on v2 of cgroup.procs and cgroup.threads")
}

func noOperands(args []string) error {
	if len(args) > 0 {
		return tools.Usagef("unexpected %q; see --help", args[0])
	}
	return nil
}

// aliasFlags accepts the long names of other libcgroup versions.
func aliasFlags(command *cobra.Command, aliases map[string]string) {
	for alias, name := range aliases {
		flag := *command.Flags().Lookup(name)
		flag.Name, flag.Shorthand, flag.Hidden = alias, "", true
		command.Flags().AddFlag(&flag)
	}
}
