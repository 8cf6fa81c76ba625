// Package proc reads other processes from /proc, and sets how this one is scheduled.
package proc

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

// Status is /proc/PID/status. procfs leaves out the groups, the signals and NoNewPrivs.
type Status struct {
	TGID, PPID int
	// UIDs and GIDs are the real, effective, saved and filesystem ids.
	UIDs, GIDs [4]uint32
	Groups     []uint32
	// NSPIDs has the thread's id in each pid namespace, from this process's inwards.
	NSPIDs     []uint32
	NoNewPrivs bool
	// PendingSignals has a bit for each that waits for the thread or its process.
	PendingSignals uint64
	// These are in bytes.
	VmRSS, RssFile, RssShmem uint64
}

// ReadStatus takes the id of a process or a thread.
func ReadStatus(pid int) (Status, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return parseStatus(string(text)), err
}

// parseStatus relies on the kernel's escaping a newline in the command's name.
func parseStatus(text string) (s Status) {
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		number := func(base int) uint64 {
			n, _ := strconv.ParseUint(strings.TrimSuffix(strings.TrimSpace(value), " kB"), base, 64)
			return n
		}
		switch name {
		case "Tgid":
			s.TGID = int(number(10))
		case "PPid":
			s.PPID = int(number(10))
		case "Uid":
			copy(s.UIDs[:], parseIDs(value))
		case "Gid":
			copy(s.GIDs[:], parseIDs(value))
		case "Groups":
			s.Groups = parseIDs(value)
		case "NSpid":
			s.NSPIDs = parseIDs(value)
		case "NoNewPrivs":
			s.NoNewPrivs = number(10) != 0
		case "SigPnd", "ShdPnd":
			s.PendingSignals |= number(16)
		case "VmRSS":
			s.VmRSS = number(10) << 10
		case "RssFile":
			s.RssFile = number(10) << 10
		case "RssShmem":
			s.RssShmem = number(10) << 10
		}
	}
	return s
}

func parseIDs(list string) (ids []uint32) {
	for word := range strings.FieldsSeq(list) {
		if id, err := strconv.ParseUint(word, 10, 32); err == nil {
			ids = append(ids, uint32(id))
		}
	}
	return ids
}

// Owner returns a process's real uid. A thread's id names no process.
func Owner(pid uint32) (uid uint32, exists bool) {
	if status, err := ReadStatus(int(pid)); err == nil && status.TGID == int(pid) {
		return status.UIDs[0], true
	}
	return 0, false
}

// Sysctl returns a number such as kernel.pid_max, or 0 if it cannot be read.
func Sysctl(name string) uint64 {
	if files, err := procfs.NewDefaultFS(); err == nil {
		if values, _ := files.SysctlInts(name); len(values) > 0 {
			return uint64(values[0])
		}
	}
	return 0
}

// IsOverMemoryHigh reports whether a process is in the sleep with which the kernel slows a cgroup over its memory.high.
func IsOverMemoryHigh(pid int) bool {
	place, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", pid))
	return strings.HasSuffix(string(place), "mem_cgroup_handle_over_high")
}
