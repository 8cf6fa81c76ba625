package matcher

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/rules"
)

// Running is a process as /proc shows it.
type Running struct {
	// Process lacks Groups, which come from the account database.
	rules.Process
	PID, Parent int
	RealUID     uint32
	Command     string
	// InHierarchy has the process's cgroup by hierarchy ID.
	InHierarchy  map[int]string
	KernelThread bool
}

// Inspect gathers what the kernel's matcher would see. Another user's process needs root.
func Inspect(pid int) (Running, error) {
	running, err := InspectStartedAs(pid, func() string { return GivenPath(pid, environmentEnd(pid)) })
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return running, fmt.Errorf("process %d: %w", pid, unix.ESRCH)
	}
	return running, err
}

// InspectStartedAs takes the path that the process was started by from the caller.
func InspectStartedAs(pid int, given func() string) (Running, error) {
	const kernelThreadFlag = 0x200000
	files, err := procfs.NewProc(pid)
	if err != nil {
		return Running{}, err
	}
	stat, statErr := files.Stat()
	status, statusErr := proc.ReadStatus(pid)
	cgroups, cgroupsErr := cgroupfs.CgroupsOf(pid)
	if err := errors.Join(statErr, statusErr, cgroupsErr); err != nil {
		return Running{}, err
	}
	r := Running{
		PID: status.TGID, Parent: stat.PPID, RealUID: status.UIDs[0], Command: stat.Comm,
		InHierarchy: cgroups, KernelThread: stat.Flags&kernelThreadFlag != 0,
		Process: rules.Process{
			UID: status.UIDs[1], GID: status.GIDs[1], Cgroups: slices.Sorted(maps.Values(cgroups)),
			RealTime: stat.Policy == unix.SCHED_FIFO || stat.Policy == unix.SCHED_RR,
		},
	}
	// Kernel threads and zombies have no executable, and so no name.
	executable, err := files.Executable()
	if err != nil || executable == "" {
		return r, err
	}
	r.Owner = namespaceOwner(pid)
	r.Executable = strings.TrimSuffix(executable, " (deleted)")
	workDir, _ := files.Cwd()
	r.StartedAs = rules.StartedPath(strings.TrimSuffix(workDir, " (deleted)"), given())
	if file, err := os.Stat(fmt.Sprintf("/proc/%d/exe", pid)); err == nil {
		r.Mode = file.Mode()
	}
	return r, nil
}

// namespaceOwner mirrors namespace_owner() in the kernel.
func namespaceOwner(pid int) (owner uint32) {
	namespace, err := unix.Open(fmt.Sprintf("/proc/%d/ns/user", pid), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	for err == nil {
		var parent int
		// This fails for the initial namespace.
		if parent, err = unix.IoctlRetInt(namespace, unix.NS_GET_PARENT); err == nil {
			owner, _ = unix.IoctlGetUint32(namespace, unix.NS_GET_OWNER_UID)
		}
		_ = unix.Close(namespace)
		namespace = parent
	}
	return owner
}

// environmentEnd reads a field of /proc/PID/stat that procfs leaves out.
func environmentEnd(pid int) uint64 {
	const fieldsAfterCommand = 48
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= fieldsAfterCommand {
		return 0
	}
	address, _ := strconv.ParseUint(fields[fieldsAfterCommand], 10, 64)
	return address
}
