package hook

import (
	"syscall"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// FindProcess runs a pass.
func (k *Kernel) FindProcess(pid uint32) (found *Sample, err error) {
	err = k.Pass(func(process *Sample) {
		if process.Identity.Pid == pid {
			found = new(*process)
		}
	})
	if err == nil && found == nil {
		err = k.NoSuchProcess(pid)
	}
	return found, err
}

// NoSuchProcess says why a pass did not meet a pid.
func (k *Kernel) NoSuchProcess(pid uint32) error {
	if group, err := unix.Getpgid(int(pid)); err != nil || pid == 0 {
		return rctl.Refuse(rctl.NoSuchProcess, "there is no process %d", pid)
	} else if k.options.OnlyUnder != "" && group != 0 {
		return rctl.Refuse(rctl.NoSuchProcess, "%d is not a process under %s", pid, k.options.OnlyUnder)
	}
	return rctl.Refuse(rctl.NoSuchProcess, "%d is a thread or part of the kernel", pid)
}

// LiveProcess returns what the kernel has on a process, while that process still has its pid. The
// entry is marked before the pid is freed.
func (k *Kernel) LiveProcess(process *Identity) (*Sample, bool) {
	entry, _ := lookup[account.AccountProcess](k.maps.Processes, process.Key)
	return &entry.Sample, entry.Sample.Identity.ID() == process.ID() && entry.Sample.Usage.Maxproc > 0
}

// IsAlive reports whether the process still has its pid.
func (k *Kernel) IsAlive(process *Identity) bool {
	_, alive := k.LiveProcess(process)
	return alive
}

// OpenProcess fails with os.ErrProcessDone if the pid has passed to another process.
func (k *Kernel) OpenProcess(process *Identity) (*Pidfd, error) {
	return openPidfd(int(process.Pid), func() bool { return k.IsAlive(process) })
}

// Signal never reaches a later owner of the pid.
func (k *Kernel) Signal(process *Identity, signal syscall.Signal) error {
	target, err := k.OpenProcess(process)
	if err != nil {
		return err
	}
	defer target.Close()
	return target.signal(signal)
}

// Finder finds what decides which rules cover processes. It reads the classes of each user once.
type Finder struct {
	kernel  *Kernel
	Classes map[uint32][]uint32
}

// Finder returns one for a single look at the processes.
func (k *Kernel) Finder() Finder { return Finder{k, map[uint32][]uint32{}} }

func (f Finder) ofOwner(owner *plan.Owner) plan.Process {
	if _, known := f.Classes[owner.Uid]; !known {
		user, _ := f.kernel.Account(plan.SubjectOf(rctl.User, owner.Uid))
		f.Classes[owner.Uid] = f.kernel.gidsIn(&user.Classes)
	}
	return plan.Process{Owner: *owner, Classes: f.Classes[owner.Uid]}
}

// Of describes a process.
func (f Finder) Of(sample *Sample) *plan.Process {
	process := f.ofOwner(&sample.Owner)
	if process.PID = sample.Identity.Pid; len(f.kernel.Plan().Sets) > 0 {
		process.RuleSet = f.kernel.RuleSetOf(sample.Identity.ID())
	}
	return &process
}

// SubjectsOf returns the accounts that an owner's processes are charged to.
func (f Finder) SubjectsOf(owner *plan.Owner) []plan.Subject {
	process := f.ofOwner(owner)
	return process.Subjects()
}

// Covers returns the rules in force on a resource that cover a process.
func (k *Kernel) Covers(process *Sample, resource rctl.Resource) []plan.Cover {
	return k.Plan().Covers(k.Finder().Of(process), resource)
}
