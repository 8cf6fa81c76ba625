package cgroupfs

import (
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
)

// With the systemd driver, the dashes of a uid are underscores.
var podCgroup = regexp.MustCompile(`^(?:.*-)?pod([0-9a-f_-]{32,36})(\.slice)?$`)

// PodUID returns "" for a cgroup that is not a Kubernetes pod's.
func PodUID(cgroup string) string {
	if base := path.Base(cgroup); strings.Contains(base, "pod") && strings.Contains(cgroup, "kubepods") {
		if found := podCgroup.FindStringSubmatch(base); found != nil {
			return strings.ReplaceAll(found[1], "_", "-")
		}
	}
	return ""
}

// PodAround returns the outermost pod's cgroup that a cgroup is, or lies in, or "".
func PodAround(cgroup string) string {
	cgroup = path.Join("/", cgroup)
	for _, above := range append(AncestorsOf(cgroup), cgroup) {
		if PodUID(above) != "" {
			return above
		}
	}
	return ""
}

// OwnPod returns that of this process in a hierarchy, or "".
func (m *Mount) OwnPod() string {
	cgroups, _ := CgroupsOf(os.Getpid())
	return PodAround(cgroups[m.ID])
}

// NodeUnits are the cgroups of the kubelet and the runtime, as distributions name them.
var NodeUnits = []string{
	"kubelet.service", "containerd.service", "crio.service", "docker.service", "cri-docker.service",
	"k3s.service", "k3s-agent.service", "rke2-server.service", "rke2-agent.service", "k0sworker.service", "k0scontroller.service",
	"snap.microk8s.daemon-kubelite.service", "podruntime",
}

// NodeUnitBytes is how much of such a name is compared.
const NodeUnitBytes = 16

// IsNodeUnit mirrors is_node_unit() of bpf/account/containers.c.
func IsNodeUnit(cgroup string) bool {
	start := func(name string) string { return name[:min(len(name), NodeUnitBytes)] }
	name := start(path.Base(cgroup))
	return slices.ContainsFunc(NodeUnits, func(unit string) bool { return start(unit) == name })
}
