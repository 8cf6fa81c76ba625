package daemon

import (
	"errors"
	"os"
	"slices"

	"github.com/cilium/ebpf/btf"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

// spareCPUController does without real-time threads where they would keep anyone, systemd too,
// from ever enabling the cpu controller: with CONFIG_RT_GROUP_SCHED a new group has no real-time
// runtime, so the kernel refuses to put them in one.
func spareCPUController(types *btf.Cache) {
	mounts, err := cgroupfs.Detect()
	own, ownErr := cgroupfs.CgroupsOf(os.Getpid())
	unified := mounts.Unified()
	if err != nil || ownErr != nil || unified == nil {
		return
	}
	if wouldJoinCPUGroup(own[unified.ID], unified.Controllers, unified.Words("/", cgroupfs.SubtreeControlFile)) && schedulesRealTimeGroups(types) {
		proc.ForbidRealTime(errors.New("with CONFIG_RT_GROUP_SCHED it would keep the cpu controller from being enabled"))
	}
}

// wouldJoinCPUGroup reports whether enabling cpu at the root is still to come, and would take the
// cgroup's processes along. Once it is enabled, the kernel itself refuses the priority if it must.
func wouldJoinCPUGroup(cgroup string, offered, enabled []string) bool {
	return cgroup != "/" && slices.Contains(offered, "cpu") && !slices.Contains(enabled, "cpu")
}

func schedulesRealTimeGroups(types *btf.Cache) bool {
	var group *btf.Struct
	kernel, err := types.Kernel()
	return err == nil && kernel.TypeByName("task_group", &group) == nil &&
		slices.ContainsFunc(group.Members, func(member btf.Member) bool { return member.Name == "rt_bandwidth" })
}
