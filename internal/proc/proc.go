// Package proc reads other processes from /proc, and sets how this one is scheduled.
package proc

import "github.com/prometheus/procfs"

// Owner returns a process's real uid. A thread's id names no process.
func Owner(pid uint32) (uid uint32, exists bool) {
	if process, err := procfs.NewProc(int(pid)); err == nil {
		if status, err := process.NewStatus(); err == nil && status.TGID == int(pid) {
			return uint32(status.UIDs[0]), true
		}
	}
	return 0, false
}
