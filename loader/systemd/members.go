package systemd

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

// missesUnit returns nil for a rule that is for the unit itself, and Answer.Overturns for one that is
// for some helper. A younger child of systemd may be a job's orphan, and no reason to bound all of cron.
func (h *Host) missesUnit(q Question) func(pid int) bool {
	var oldest procfs.ProcStat
	for _, pid := range h.processesIn(q.Top) {
		stat := statOf(pid)
		if oldest.PID == 0 || stat.PID != 0 && cmp.Or(cmp.Compare(stat.Starttime, oldest.Starttime), stat.PID-oldest.PID) < 0 {
			oldest = stat
		}
	}
	if oldest.PPID == 1 && q.Takes(oldest.PID) {
		return nil
	}
	return func(pid int) bool {
		return (pid == oldest.PID || oldest.PID == 0 || unix.Kill(oldest.PID, 0) == unix.ESRCH) && isSystemdsChild(pid)
	}
}

// missesEveryChild is missesUnit for a service that lasts as long as any of its processes.
func (h *Host) missesEveryChild(q Question) func(pid int) bool {
	if slices.ContainsFunc(h.processesIn(q.Top), func(pid int) bool { return isSystemdsChild(pid) && q.Takes(pid) }) {
		return nil
	}
	return isSystemdsChild
}

// isWhollyUsers goes by the main process, and without one by all.
func (h *Host) isWhollyUsers(q Question, mainPID int) bool {
	if statOf(mainPID).PPID == 1 {
		return q.Takes(mainPID)
	}
	pids := h.processesIn(q.Top)
	return slices.ContainsFunc(pids, q.Takes) && !slices.ContainsFunc(pids, func(pid int) bool { return !q.Takes(pid) && statOf(pid).PID != 0 })
}

// IsOnlyUser reports whether a process has that real uid for good. A server that has only borrowed it will
// go on to work for others.
func IsOnlyUser(pid int, uid uint32) bool {
	status, err := proc.ReadStatus(pid)
	return err == nil && status.UIDs[0] == uid && status.UIDs[2] == uid
}

func isSystemdsChild(pid int) bool { return statOf(pid).PPID == 1 }

// statOf is empty for a process that has ended.
func statOf(pid int) (stat procfs.ProcStat) {
	if process, err := procfs.NewProc(pid); err == nil {
		stat, _ = process.Stat()
	}
	return stat
}

func (h *Host) processesIn(top string) (pids []int) {
	for _, cgroup := range h.unified.Subtree(top) {
		for _, word := range h.unified.Words(cgroup, cgroupfs.ProcsFile) {
			pid, _ := strconv.Atoi(word)
			pids = append(pids, pid)
		}
	}
	return pids
}
