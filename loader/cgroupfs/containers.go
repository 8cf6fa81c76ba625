package cgroupfs

import (
	"os"
	"path"
	"regexp"
	"strings"
)

var (
	// The id alone, or as in docker-ID.scope and libpod-payload-ID.
	withID = regexp.MustCompile(`^(?:(?:docker|libpod|libpod-payload|crio|cri-containerd|nerdctl)-)?([0-9a-f]{64})(?:\.scope)?$`)
	// What watches over a container, or starts one, outside its cgroup.
	helper      = regexp.MustCompile(`^(?:(?:libpod|crio)-conmon-[0-9a-f]{64}|(?:podman|rootless-netns|lxc|runc|crun)-.*)\.scope$`)
	userManager = regexp.MustCompile(`/user@[0-9]+\.service(/|$)`)
)

// containerdTasks has NAMESPACE/ID for each container, which is also its cgroup unless a client chose one.
const containerdTasks = "/run/containerd/io.containerd.runtime.v2.task"

// shortestPrefix keeps a name such as "db" from matching every 256th container.
const shortestPrefix = 4

// ContainerID returns "" for a cgroup that is not named after one.
func ContainerID(cgroup string) string {
	const digits = 64
	if base := path.Base(cgroup); len(base) >= digits {
		if found := withID.FindStringSubmatch(base); found != nil {
			return found[1]
		}
	}
	return ""
}

// IsContainerNamed reports whether the cgroup is a container's, and name is its name or begins its id.
func IsContainerNamed(cgroup, name string) bool {
	if !strings.Contains(path.Base(cgroup), name) {
		return false
	}
	if id := ContainerID(cgroup); id != "" {
		return len(name) >= shortestPrefix && strings.HasPrefix(id, name)
	}
	return name != "" && chosenName(cgroup) == name
}

// ContainerNames returns what a container's cgroup can be called, with so many digits of an id.
func ContainerNames(cgroup string, digits int) []string {
	if id := ContainerID(cgroup); id != "" {
		return []string{id[:min(max(digits, shortestPrefix), len(id))]}
	}
	return strings.Fields(chosenName(cgroup))
}

// chosenName is for the runtimes whose users name the cgroup: LXC and containerd.
func chosenName(cgroup string) string {
	parent, base := path.Split(cgroup)
	if name, found := strings.CutPrefix(base, "lxc.payload."); found {
		return name
	}
	if parent == "/lxc/" {
		return base
	}
	if strings.Count(parent, "/") == 2 {
		if _, err := os.Lstat(containerdTasks + cgroup); err == nil {
			return base
		}
	}
	return ""
}

// InContainer reports whether the cgroup is, or lies in, a container's that root made. Beneath a user's
// own systemd the user chooses the names.
func InContainer(cgroup string) bool {
	if userManager.MatchString(cgroup) {
		return false
	}
	for ; len(cgroup) > 1; cgroup = path.Dir(cgroup) {
		if ContainerID(cgroup) != "" || chosenName(cgroup) != "" {
			return true
		}
	}
	return false
}

// A service is not a user's own systemd, nor anything beneath another unit.
var serviceOrMachine = regexp.MustCompile(`^(/[^/]+\.slice)*/[^/]+\.service$|^/machine\.slice/machine-[^/]+\.scope$`)

// IsServiceOrContainer takes a virtual machine for a container.
func IsServiceOrContainer(cgroup string) bool {
	isContainer := ContainerID(cgroup) != "" || chosenName(cgroup) != ""
	return isContainer || serviceOrMachine.MatchString(cgroup) && !userManager.MatchString(cgroup)
}

// ShortName is what a rule can call a service or a container, and the path of any other cgroup.
func ShortName(cgroup string) string {
	const usualDigits = 12
	if names := ContainerNames(cgroup, usualDigits); len(names) > 0 {
		return names[0]
	} else if serviceOrMachine.MatchString(cgroup) {
		return path.Base(cgroup)
	}
	return cgroup
}

// IsContainerScope reports whether a systemd scope of that name is a runtime's.
func IsContainerScope(name string) bool { return withID.MatchString(name) || helper.MatchString(name) }
