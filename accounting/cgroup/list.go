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
	// unfound have been made, which the kernel tells a moment before they can be opened.
	unfound map[uint64]bool
}

// read returns a copy. The mount may be nil.
func (l *cgroupList) read(mount *cgroupfs.Mount) map[uint32]string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if mount == nil {
		return map[uint32]string{plan.RootCgroup: "/"}
	}
	// On v1 a cgroup can be renamed.
	if l.kernel == nil || mount.Version == 1 || !l.catchUp() {
		l.paths = map[uint32]string{plan.RootCgroup: "/"}
		for id, cgroup := range mount.CgroupsByID() {
			l.add(id, cgroup)
		}
	}
	for id := range l.unfound {
		if cgroup, err := mount.CgroupByID(id); err == nil && mount.Exists(cgroup) {
			l.add(id, cgroup)
		}
	}
	return maps.Clone(l.paths)
}

func (l *cgroupList) add(id uint64, cgroup string) {
	if delete(l.unfound, id); strings.Count(cgroup, "/") < plan.MaxDepth {
		l.paths[uint32(id)] = cgroup
	}
}

// catchUp reports whether the kernel could tell of every change.
func (l *cgroupList) catchUp() bool {
	see := func(id uint64, isRemoved bool) {
		if l.unfound[id] = true; isRemoved {
			delete(l.unfound, id)
			delete(l.paths, uint32(id))
		}
	}
	from := l.changes
	if l.changes = l.kernel.JailChanges(); l.unfound != nil && l.kernel.EachJailChange(from, l.changes, see) {
		return true
	}
	// The walk may be too early for the last.
	l.unfound = map[uint64]bool{}
	l.kernel.EachJailChange(max(l.changes, 1)-1, l.changes, see)
	return false
}
