package matcher

import (
	"fmt"
	"path"
	"slices"

	"corral/loader/cgroupfs"
	"corral/rules"
)

// Leave names the cgroups whose processes are never moved, each with all below it.
type Leave []string

// anyContainer stands among them for the cgroups that are named after a container, at any level.
const anyContainer = "containers"

// defaultLeave names only places where root makes the cgroups. A glob for any level would let a
// user exempt a process with `systemd-run --user --unit docker-x`.
var defaultLeave = Leave{
	"/machine.slice", "/machine", "/kubepods*", "/kubelet.slice", "/docker", "/libpod_parent",
	"/lxc", "/lxc.payload*", "/lxc.monitor*", "/slurm", "/slurm_*",
	"/system.slice/docker-*.scope", "/system.slice/libpod-*.scope", "/system.slice/crio-*.scope",
	"/system.slice/cri-containerd-*.scope", "/system.slice/nerdctl-*.scope", "/system.slice/*slurmstepd.scope",
	anyContainer,
}

// ParseLeave adds globs to the defaults. The word "none" drops all that come before it.
func ParseLeave(globs []string) (Leave, error) {
	leave := slices.Clone(defaultLeave)
	for _, glob := range globs {
		if _, err := path.Match(glob, ""); err != nil || glob == "" {
			return nil, fmt.Errorf("--leave %q is not a valid glob", glob)
		}
		if leave = append(leave, path.Clean("/"+glob)); glob == "none" {
			leave = nil
		}
	}
	return leave, nil
}

// Covering returns the glob that covers one of the cgroups, or "".
func (l Leave) Covering(cgroups ...string) string {
	for _, cgroup := range cgroups {
		for level := cgroup; len(level) > 1; level = path.Dir(level) {
			for _, glob := range l {
				if matched, _ := path.Match(glob, level); matched {
					return glob
				}
			}
		}
		if slices.Contains(l, anyContainer) && cgroupfs.InContainer(cgroup) {
			return anyContainer
		}
	}
	return ""
}

// Expand expands a destination so that no user can reach a left cgroup by naming a program after it.
func (l Leave) Expand(destination rules.Destination, values rules.Values) string {
	expanded := destination.Expand(values)
	if destination.Uses()&rules.UsesProgram != 0 && l.Covering("/"+expanded) != "" {
		values.Program = "_" + values.Program
		return destination.Expand(values)
	}
	return expanded
}
