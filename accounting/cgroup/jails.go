package cgroup

import (
	"cmp"
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// Slices gives users cgroups of their own, with the settings of Limits.OfSlice.
type Slices interface {
	// CgroupOf returns "" for a user who has none. It must not block.
	CgroupOf(uid uint32) string
	// Update is called when the settings of those users have changed, or with none for everyone's.
	Update(uids ...uint32)
}

// Jails finds the cgroups of subjects, in one hierarchy. It is safe for concurrent use.
type Jails struct {
	// Mount is nil where no hierarchy is mounted.
	Mount  *cgroupfs.Mount
	slices Slices
	paths  atomic.Pointer[map[uint32]string]
}

// NewJails chooses the hierarchy. slices may be nil.
func NewJails(mounts cgroupfs.Mounts, slices Slices) *Jails {
	j := &Jails{Mount: mounts.Unified(), slices: slices}
	for _, controller := range hook.V1JailControllers {
		j.Mount = cmp.Or(j.Mount, mounts.Owner(controller))
	}
	j.paths.Store(new(map[uint32]string))
	return j
}

// List reads the hierarchy, as deep as it has accounts. The result is never changed.
func (j *Jails) List() map[uint32]string {
	paths := map[uint32]string{plan.RootCgroup: "/"}
	if j.Mount != nil {
		for id, cgroup := range j.Mount.CgroupsByID() {
			if strings.Count(cgroup, "/") < plan.MaxDepth {
				paths[uint32(id)] = cgroup
			}
		}
	}
	j.paths.Store(&paths)
	return paths
}

// Describe tells a host what cgroups there are now, and which of them init and the daemon are in.
func (j *Jails) Describe(host *plan.Host) {
	if host.Cgroups = j.List(); j.Mount == nil {
		return
	}
	for _, pid := range []int{1, os.Getpid()} {
		cgroups, err := cgroupfs.CgroupsOf(pid)
		host.Spared, host.SetsCgroups = append(host.Spared, cgroups[j.Mount.ID]), host.SetsCgroups && err == nil
	}
}

// Name returns a cgroup's path, or "" if it is gone.
func (j *Jails) Name(id uint32) string {
	if id == plan.RootCgroup {
		return plan.HostJail
	}
	if cgroup, known := (*j.paths.Load())[id]; known {
		return cgroup
	}
	return j.List()[id]
}

// CgroupOf returns the v2 cgroup that a subject has to itself, or "".
func (j *Jails) CgroupOf(subject plan.Subject) string {
	switch {
	case j.Mount == nil || j.Mount.Version == 1:
	case subject.Kind == account.AccountKindJAIL && subject.Id != plan.RootCgroup:
		return j.Name(subject.Id)
	case subject.Kind == account.AccountKindUSER && j.slices != nil:
		return j.slices.CgroupOf(subject.Id)
	}
	return ""
}

// IDOf returns the id of that cgroup, or 0.
func (j *Jails) IDOf(subject plan.Subject) uint32 {
	cgroup := j.CgroupOf(subject)
	if cgroup == "" {
		return 0
	}
	id, _ := j.Mount.CgroupID(cgroup)
	return uint32(id)
}

// Use reads what the memory controller counts in that cgroup, less what the kernel can drop.
func (j *Jails) Use(subject plan.Subject, resource rctl.Resource) (use int64, counted bool) {
	cgroup, file := j.CgroupOf(subject), "memory.current"
	if cgroup == "" {
		return 0, false
	} else if resource == rctl.SwapUse {
		file = "memory.swap.current"
	}
	text, _ := j.Mount.Read(cgroup, file)
	use, err := strconv.ParseInt(text, 10, 64)
	if err != nil || resource == rctl.SwapUse {
		return use, err == nil
	}
	stat, _ := j.Mount.Read(cgroup, "memory.stat")
	return unreclaimable(use, stat), true
}

// unreclaimable allows for a memory.stat that lags. The difference alone would take new page cache for
// use, and the sum alone what has just been freed.
func unreclaimable(current int64, stat string) int64 {
	sum := func(keys ...string) (total int64) {
		for _, key := range keys {
			amount, _ := strconv.ParseInt(cgroupfs.ValueAfter(stat, key), 10, 64)
			total += amount
		}
		return total
	}
	kernel := max(sum("kernel")-sum("slab_reclaimable"), sum("kernel_stack", "pagetables", "slab_unreclaimable"))
	return max(0, min(kernel+sum("anon", "shmem", "sock", "unevictable"), current-sum("active_file", "inactive_file", "slab_reclaimable")))
}
