package objects

import (
	"cmp"
	"os"
	"slices"

	"corral/accounting/internal/kernel"
)

// Namespaces is what a pass learns about where objects may be, and whose they are.
type Namespaces struct {
	// The first process of each namespace.
	ipc, mount map[uint32]firstProcess
	// all is in the order of a pass, which is that of pids.
	all []firstProcess
}

type firstProcess struct {
	pid   uint32
	owner kernel.Owner
}

// NewNamespaces has room for about that many processes.
func NewNamespaces(processes int) *Namespaces {
	return &Namespaces{ipc: map[uint32]firstProcess{}, mount: map[uint32]firstProcess{}, all: make([]firstProcess, 0, processes+processes/8)}
}

func (c *Namespaces) See(process *kernel.Sample) {
	id := &process.Identity
	c.all = append(c.all, firstProcess{id.Pid, process.Owner})
	if _, seen := c.ipc[id.IpcNamespace]; !seen && id.IpcNamespace != 0 {
		c.ipc[id.IpcNamespace] = firstProcess{id.Pid, process.Owner}
	}
	if _, seen := c.mount[id.MountNamespace]; !seen && id.MountNamespace != 0 {
		c.mount[id.MountNamespace] = firstProcess{id.Pid, process.Owner}
	}
}

func (c *Namespaces) ownerOf(pid uint32) (owner kernel.Owner, lives bool) {
	i, lives := slices.BinarySearchFunc(c.all, pid, func(p firstProcess, pid uint32) int { return cmp.Compare(p.pid, pid) })
	if lives {
		owner = c.all[i].owner
	}
	return owner, lives
}

// ownerFor guesses the jail of an object that no hook saw being made: that of its namespace's first
// process, unless that namespace is also the daemon's.
func ownerFor(uid uint32, in firstProcess) kernel.Owner {
	if in.pid == uint32(os.Getpid()) {
		return kernel.Owner{Uid: uid, Jails: [kernel.MaxDepth]uint32{kernel.RootCgroupID}}
	}
	return kernel.Owner{Uid: uid, Jails: in.owner.Jails}
}
