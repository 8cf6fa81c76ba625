package api

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"corral/internal/nss"
	"corral/internal/proc"
	"corral/loader/hierarchy"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
)

// PlaceByRules moves a process where the rules say, if they say anything. With a command, which is an
// absolute path, the process is matched as that program run by its real user. Only the daemon has a keeper.
func PlaceByRules(bound *rules.Bound, tree *hierarchy.Manager, leave matcher.Leave, keeper *systemd.Keeper, pid int, command string) error {
	running, err := matcher.Inspect(pid)
	if err != nil {
		return err
	}
	subject := running.Process
	if command != "" {
		status, err := proc.ReadStatus(pid)
		if err != nil {
			return err
		}
		subject.UID, subject.GID = status.UIDs[0], status.GIDs[0]
		subject.StartedAs, subject.Executable = command, command
		if resolved, err := filepath.EvalSymlinks(command); err == nil {
			subject.Executable = resolved
		}
		// It is matched by the ids of whoever chose the name.
		subject.Mode = 0
	}
	subject.UID = bound.UserOf(subject)
	// An id without an account has no groups, and stands for its own name.
	var names nss.System
	subject.Groups, _ = names.GroupsOf(subject.UID)
	rule := bound.Match(subject)
	if rule == nil || running.KernelThread || leave.Covering(subject.Cgroups...) != "" {
		return nil
	}
	values := rules.Values{UID: subject.UID, GID: subject.GID, PID: uint32(running.PID), Program: subject.Program()}
	values.User, _ = names.UserName(subject.UID)
	values.Group, _ = names.GroupName(subject.GID)
	ctx, entered := context.WithCancel(context.Background())
	defer entered()
	host := systemd.NewHost(ctx, tree.Mounts(), nil, "/")
	for _, target := range rule.Targets {
		mounts, missing := tree.Mounts().For(target.Controllers)
		if len(mounts) == 0 {
			return fmt.Errorf("%s: no mounted hierarchy has the controller %s", target.FileLine(), missing[0])
		}
		for _, m := range mounts {
			cgroup, from := "", systemd.Locate(running.InHierarchy[m.ID])
			if m.Version == 2 && host.UsesSlice(rule) {
				if systemd.SuitsSlice(running.InHierarchy[m.ID], subject.UID) {
					continue
				}
				cgroup, err = keeper.Scope(ctx, subject.UID, from)
			}
			if cgroup == "" && err == nil {
				cgroup, _, err = tree.Prepare(m, target.Controllers, target.Destination.Pattern(), leave.Expand(target.Destination, values), subject.UID)
			}
			// Only root can see a sandbox, or move a process out of a unit.
			if err == nil && m.Version == 2 && os.Geteuid() == 0 {
				cgroup, err = host.Sandbox(from, cgroup)
			}
			if err == nil {
				err = m.Admit(cgroup, pid)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", target.FileLine(), err)
			}
		}
	}
	return nil
}
