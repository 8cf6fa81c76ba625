package control

import (
	"fmt"
	"os"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/proc"
)

// pidsOf returns a thread's id in each pid namespace, from the daemon's inwards.
func pidsOf(pid int) []uint32 {
	status, _ := proc.ReadStatus(pid)
	return status.NSPIDs
}

// namespaceAbove identifies the pid namespace that is so many levels above a process's own.
func namespaceAbove(pid, levels int) (inode uint64) {
	fd, err := unix.Open(fmt.Sprintf("/proc/%d/ns/pid", pid), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	for ; err == nil && levels > 0; levels-- {
		child := fd
		fd, err = unix.IoctlRetInt(child, unix.NS_GET_PARENT)
		_ = unix.Close(child)
	}
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	_ = unix.Fstat(fd, &stat)
	return stat.Ino
}

// Numbering returns a function that gives the caller's number for a process, or 0 if it has none.
func (p Peer) Numbering() func(hostPID int) int {
	own, _ := os.Readlink("/proc/self/ns/pid")
	if theirs, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/pid", p.PID)); p.PID == 0 || err == nil && theirs == own {
		return func(pid int) int { return pid }
	}
	level, namespace := len(pidsOf(p.PID))-1, namespaceAbove(p.PID, 0)
	return func(pid int) int {
		pids := pidsOf(pid)
		if level < 0 || namespace == 0 || len(pids) <= level || namespaceAbove(pid, len(pids)-1-level) != namespace {
			return 0
		}
		return int(pids[level])
	}
}

// HostPID returns the daemon's number for the process that the caller knows by that one. It leaves
// alone what is no pid.
func (p Peer) HostPID(pid int) (int, error) {
	own := p.Numbering()
	if pid <= 0 || own(pid) == pid {
		return pid, nil
	}
	all, _ := procfs.AllProcs()
	for _, process := range all {
		if own(process.PID) == pid {
			return process.PID, nil
		}
	}
	return 0, fmt.Errorf("process %d: %w", pid, unix.ESRCH)
}
