package hook

import (
	"cmp"
	"os"
	"slices"

	"corral/accounting/plan"
)

// namespaces is what a pass learns about where objects may be, and whose they are.
type namespaces struct {
	// The first process of each namespace.
	ipc, mount map[uint32]firstProcess
	// all is in the order of a pass, which is that of pids.
	all []firstProcess
}

type firstProcess struct {
	pid   uint32
	owner plan.Owner
}

// newNamespaces has room for about that many processes.
func newNamespaces(processes int) *namespaces {
	return &namespaces{ipc: map[uint32]firstProcess{}, mount: map[uint32]firstProcess{}, all: make([]firstProcess, 0, processes+processes/8)}
}

func (c *namespaces) see(process *Sample) {
	id := &process.Identity
	c.all = append(c.all, firstProcess{id.Pid, process.Owner})
	if _, seen := c.ipc[id.IpcNamespace]; !seen && id.IpcNamespace != 0 {
		c.ipc[id.IpcNamespace] = firstProcess{id.Pid, process.Owner}
	}
	if _, seen := c.mount[id.MountNamespace]; !seen && id.MountNamespace != 0 {
		c.mount[id.MountNamespace] = firstProcess{id.Pid, process.Owner}
	}
}

func (c *namespaces) ownerOf(pid uint32) (owner plan.Owner, lives bool) {
	i, lives := slices.BinarySearchFunc(c.all, pid, func(p firstProcess, pid uint32) int { return cmp.Compare(p.pid, pid) })
	if lives {
		owner = c.all[i].owner
	}
	return owner, lives
}

// ownerFor guesses the jail of an object that no hook saw being made: that of its namespace's first
// process, unless that namespace is also the daemon's.
func ownerFor(uid uint32, in firstProcess) plan.Owner {
	if in.pid == uint32(os.Getpid()) {
		return plan.Owner{Uid: uid, Jails: [plan.MaxDepth]uint32{plan.RootCgroup}}
	}
	if plan.IsInContainer(in.owner.Uid) {
		uid = plan.InContainer(uid)
	}
	return plan.Owner{Uid: uid, Jails: in.owner.Jails}
}
