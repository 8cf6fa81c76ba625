package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"corral/cmd/internal/cgtools"
)

// ownLongNames are not libcgroup's, and must not make an abbreviation of one of its names ambiguous.
var ownLongNames = []string{"ignore-scope", "group", "replace", "no-headers", "mode", "controllers"}

// acceptAbbreviations takes what getopt_long does. Every flag must be defined by now.
func acceptAbbreviations(command *cobra.Command) {
	command.InitDefaultHelpFlag()
	command.Flags().SortFlags = false
	command.Flags().SetNormalizeFunc(func(flags *pflag.FlagSet, name string) pflag.NormalizedName {
		if meant := expansions(flags, name); len(meant) == 1 {
			return pflag.NormalizedName(meant[0].Name)
		}
		return pflag.NormalizedName(name)
	})
}

// expansions returns the flags that a long name may mean, without the aliases of any.
func expansions(flags *pflag.FlagSet, name string) (meant []*pflag.Flag) {
	var all []*pflag.Flag
	flags.VisitAll(func(flag *pflag.Flag) {
		if name != "" && strings.HasPrefix(flag.Name, name) {
			all = append(all, flag)
		}
	})
	if i := slices.IndexFunc(all, func(flag *pflag.Flag) bool { return flag.Name == name }); i >= 0 {
		return all[i : i+1]
	}
	for _, flag := range all {
		if !slices.Contains(ownLongNames, flag.Name) && !slices.ContainsFunc(meant, func(other *pflag.Flag) bool { return other.Usage == flag.Usage }) {
			meant = append(meant, flag)
		}
	}
	if len(meant) == 0 {
		return all
	}
	return meant
}

// asGetopt words a mistake in the flags as the C library does.
func asGetopt(command *cobra.Command, err error) error {
	complaint := err.Error()
	if unknown, is := errors.AsType[*pflag.NotExistError](err); is {
		name := unknown.GetSpecifiedName()
		switch meant := expansions(command.Flags(), name); {
		case unknown.GetSpecifiedShortnames() != "":
			complaint = fmt.Sprintf("invalid option -- '%s'", name)
		case len(meant) == 0:
			complaint = fmt.Sprintf("unrecognized option '--%s'", name)
		default:
			complaint = fmt.Sprintf("option '--%s' is ambiguous; possibilities:", name)
			for _, flag := range meant {
				complaint += fmt.Sprintf(" '--%s'", flag.Name)
			}
		}
	} else if bare, is := errors.AsType[*pflag.ValueRequiredError](err); is && bare.GetSpecifiedShortnames() != "" {
		complaint = fmt.Sprintf("option requires an argument -- '%s'", bare.GetSpecifiedName())
	} else if is {
		complaint = fmt.Sprintf("option '--%s' requires an argument", bare.GetFlag().Name)
	}
	return errors.New(complaint)
}

func ignoreScopeFlag(command *cobra.Command) {
	command.Flags().BoolP("ignore-scope", "b", false, "start relative paths at the root, not at the default systemd scope")
}

func groupsFlag(command *cobra.Command, groups *[]string) {
	command.Flags().StringArrayVarP(groups, "group", "g", nil, "a group, as `controllers:path`; may be repeated")
	ignoreScopeFlag(command)
}

func permFlags(command *cobra.Command, perm *cgtools.PermFlags) {
	flags := command.Flags()
	flags.StringVarP(&perm.Admin, "admin", "a", "", "`user:group` that owns a group and its settings")
	flags.StringVarP(&perm.Task, "task", "t", "", "`user:group` that may put processes in a group")
	flags.StringVarP(&perm.DirMode, "dperm", "d", "", "`mode` of a group's directory")
	flags.StringVarP(&perm.FileMode, "fperm", "f", "", "`mode` of a group's settings")
	flags.StringVarP(&perm.TaskMode, "tperm", "s", "", "`mode` of tasks, or on v2 of cgroup.procs and cgroup.threads")
}

func inputFlags(command *cobra.Command, inputs *[]cgtools.Input) {
	add := func(directory bool) func(string) error {
		return func(path string) error {
			*inputs = append(*inputs, cgtools.Input{Path: path, Directory: directory})
			return nil
		}
	}
	command.Flags().FuncP("load", "l", "read this `file`", add(false))
	command.Flags().FuncP("load-directory", "L", "read the files of this `directory`", add(true))
}

func dialectFlags(command *cobra.Command, dialect *cgtools.Dialect) {
	dialect.Strict = true
	for _, version := range []int{1, 2} {
		command.Flags().BoolFuncP(fmt.Sprint("v", version), fmt.Sprint(version), fmt.Sprintf("names and values are those of cgroup v%d", version),
			func(string) error { dialect.Version = version; return nil })
	}
	command.Flags().BoolVarP(&dialect.IgnoreUnmappable, "ignore-unmappable", "i", false, "leave out what this host's cgroup version has nothing like")
}

// aliasFlags accepts the long names of other libcgroup versions.
func aliasFlags(command *cobra.Command, aliases map[string]string) {
	for alias, name := range aliases {
		flag := *command.Flags().Lookup(name)
		flag.Name, flag.Shorthand, flag.Hidden = alias, "", true
		command.Flags().AddFlag(&flag)
	}
}
