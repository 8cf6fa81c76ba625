package main

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
)

type hierarchyStatus struct {
	Mounts []*cgroupfs.Mount `json:"mounts"`
	Groups []groupStatus     `json:"groups"`
	// Pending is what start would do.
	Pending []string `json:"pending"`
}

type groupStatus struct {
	hierarchy.Group
	Hierarchy string `json:"hierarchy"`
	Exists    bool   `json:"exists"`
	Processes int    `json:"processes"`
}

func newHierarchyStatusCommand(flags *hierarchyFlags) *cobra.Command {
	command := &cobra.Command{
		Use:   "status",
		Short: "Show the groups, and what start would change",
		Long:  "Show the hierarchies, the groups and what start would change.\nThe exit status is 0 if the tree matches the files, and 3 if it does not.",
		Args:  cobra.NoArgs,
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		flags.dryRun = true
		manager, err := flags.run(command, (*hierarchy.Manager).Apply)
		if err != nil {
			return err
		}
		mounts, err := cgroupfs.Detect()
		if err != nil {
			return err
		}
		status := hierarchyStatus{append([]*cgroupfs.Mount{}, mounts...), []groupStatus{}, append([]string{}, manager.Changes()...)}
		for _, group := range manager.Groups() {
			for _, m := range group.Mounts {
				status.Groups = append(status.Groups, groupStatus{group, m.Name(), m.Exists(group.Cgroup), m.CountProcesses(group.Cgroup)})
			}
		}
		if *asJSON {
			err = printJSON(command, status)
		} else {
			err = status.print(command)
		}
		if err == nil && len(status.Pending) > 0 {
			return statusNotBuilt
		}
		return err
	}
	return command
}

func (s hierarchyStatus) print(command *cobra.Command) error {
	out := tabwriter.NewWriter(command.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "MOUNT\tVERSION\tCONTROLLERS")
	for _, m := range s.Mounts {
		fmt.Fprintf(out, "%s\tv%d\t%s\n", m.Dir, m.Version, strings.Join(m.Controllers, ","))
	}
	fmt.Fprintln(out, "\nGROUP\tHIERARCHY\tPROCESSES")
	for _, group := range s.Groups {
		count := "missing"
		if group.Exists {
			count = fmt.Sprint(group.Processes)
		}
		// A user's program may have named the group.
		fmt.Fprintf(out, "%s\t%s\t%s\n", strings.Trim(fmt.Sprintf("%q", group.Cgroup), `"`), group.Hierarchy, count)
	}
	if len(s.Pending) == 0 {
		fmt.Fprintln(out, "\nThe tree matches the configuration.")
	} else {
		fmt.Fprintf(out, "\n`corral hierarchy start` would:\n  %s\n", strings.Join(s.Pending, "\n  "))
	}
	return out.Flush()
}
