package cgroupfs

import (
	"errors"
	"path"
	"strings"
	"sync"
	"sync/atomic"
)

// SuspensionTag begins the tag of leaves that no guard dissolves, and that the daemon moves no process out of.
const SuspensionTag = "suspended."

// ErrSuspended is the failure of such a move.
var ErrSuspended = errors.New("the process is suspended")

// MaySuspend is set while there may be such leaves. Other hosts' moves are spared a look at /proc.
var MaySuspend atomic.Bool

// moving is held from a look at a process's cgroup to the move that rests on it.
var moving sync.Mutex

func isSuspension(cgroup string) bool {
	return strings.HasPrefix(path.Base(cgroup), PausePrefix+"."+SuspensionTag)
}

// Place is Move for a move on the v2 tree that a Freezer must not undo. It fails with ErrSuspended.
func (p *Procs) Place(pid int) error {
	moving.Lock()
	defer moving.Unlock()
	if MaySuspend.Load() {
		if cgroups, _ := CgroupsOf(pid); isSuspension(cgroups[0]) {
			return ErrSuspended
		}
	}
	return p.Move(pid)
}

// Place is Procs.Place for a cgroup that is not open.
func (m *Mount) Place(cgroup string, pid int) error {
	procs, err := m.OpenProcs(cgroup)
	if err != nil {
		return err
	}
	defer procs.Close()
	return procs.Place(pid)
}
