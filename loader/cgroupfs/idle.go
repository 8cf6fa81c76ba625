package cgroupfs

import (
	"strconv"
	"strings"
)

// IdleMark is the whole environment of the process that keeps a scope alive.
const IdleMark = "CORRAL_IDLE=1"

// libcgroupIdle does that for the scopes of programs that are linked with libcgroup.
const libcgroupIdle = "libcgroup_systemd_idle_thread"

// IdleProcesses returns those of a scope's processes that exist only to keep it alive.
func (m *Mount) IdleProcesses(scope string) []int {
	var pids []int
	for _, cgroup := range m.Subtree(scope) {
		for _, text := range m.Words(cgroup, ProcsFile) {
			environment, _ := ReadFile("/proc/" + text + "/environ")
			command, _ := ReadFile("/proc/" + text + "/cmdline")
			pid, _ := strconv.Atoi(text)
			if command == "sleep\x00infinity\x00" && environment == IdleMark+"\x00" || strings.HasSuffix(command, libcgroupIdle+"\x00") {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}
