package cgroup

import (
	"maps"
	"strings"
	"sync"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/loader/cgroupfs"
)

// cgroupList has the path of each cgroup by its id. A walk takes far longer than a container's start may wait.
type cgroupList struct {
	// kernel may be nil.
	kernel *hook.Kernel

	mu    sync.Mutex
	paths map[uint32]string
	// changes is the kernel's count that paths is as new as.
	changes uint64
}

// read returns a copy. The mount may be nil.
func (l *cgroupList) read(mount *cgroupfs.Mount) map[uint32]string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if mount == nil {
		return map[uint32]string{plan.RootCgroup: "/"}
	}
	// On v1 a cgroup can be renamed.
	if l.kernel == nil || mount.Version == 1 || !l.catchUp(mount) {
		l.paths = map[uint32]string{plan.RootCgroup: "/"}
		for id, cgroup := range mount.CgroupsByID() {
			l.add(id, cgroup)
		}
	}
	return maps.Clone(l.paths)
}

func (l *cgroupList) add(id uint64, cgroup string) {
	if strings.Count(cgroup, "/") < plan.MaxDepth {
		l.paths[uint32(id)] = cgroup
	}
}

// catchUp reports whether it has followed every change.
func (l *cgroupList) catchUp(mount *cgroupfs.Mount) bool {
	from, made := l.changes, map[uint64]bool{}
	l.changes = l.kernel.JailChanges()
	isWhole := l.paths != nil && l.kernel.EachJailChange(from, l.changes, func(id uint64, isRemoved bool) {
		if made[id] = true; isRemoved {
			delete(made, id)
			delete(l.paths, uint32(id))
		}
	})
	for id := range made {
		// The kernel tells of a mkdir before its cgroup can be opened. A walk waits for that, at the parent's lock.
		cgroup, err := mount.CgroupByID(id)
		if err != nil || !mount.Exists(cgroup) {
			return false
		}
		l.add(id, cgroup)
	}
	return isWhole
}
