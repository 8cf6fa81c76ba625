// Package freezer holds processes to rates and to memoryuse:deny by freezing them for a time. It is the
// enforcer of last resort, for what no call can be failed for and no controller holds.
package freezer

import (
	"sync"
	"sync/atomic"
	"time"

	"corral/accounting/cgroup"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/loader/cgroupfs"
)

// Freezer is safe for concurrent use, but for Start, Keep and Stop, which follow the changes of plan.
type Freezer struct {
	tag, under string
	kernel     *hook.Kernel
	cgroups    *cgroup.Limits
	memory     *usage.SharedMemory
	report     func(hook.Event)
	running    sync.WaitGroup
	// pauser is nil unless some rule can pause.
	pauser atomic.Pointer[pauser]

	// suspensionsMu keeps a suspension from outlasting its rule. Both are nil until they are needed.
	suspensionsMu sync.Mutex
	suspender     *cgroupfs.Freezer
	suspended     map[string]bool

	queuesMu sync.Mutex
	queues   map[hook.TotalKey]*queue
	// stopping has the end of each cgroup's grace.
	stopping map[uint32]time.Duration

	holdsMu  sync.Mutex
	holds    map[hook.ProcessID]*holdRecord
	excesses map[hook.TotalKey]*excess
}

// New returns the Freezer of the daemon with that pin directory. Its leaves all lie below the v2 cgroup under.
// report hears of each process that is held.
func New(pinDir, under string, k *hook.Kernel, cgroups *cgroup.Limits, memory *usage.SharedMemory, report func(hook.Event)) *Freezer {
	// The previous daemon may have left some.
	cgroupfs.MaySuspend.Store(true)
	return &Freezer{
		tag: cgroupfs.TagOf(pinDir), under: under, kernel: k, cgroups: cgroups, memory: memory, report: report,
		queues: map[hook.TotalKey]*queue{}, stopping: map[uint32]time.Duration{}, holds: map[hook.ProcessID]*holdRecord{}, excesses: map[hook.TotalKey]*excess{},
	}
}

// ThawAll releases what an earlier daemon with that pin directory left paused.
func ThawAll(pinDir, under string) error {
	if pinDir == "" {
		return nil
	}
	return cgroupfs.DissolveLeaves(cgroupfs.TagOf(pinDir), under)
}

// Start makes ready to pause, unless that has been done.
func (f *Freezer) Start() error {
	if f.pauser.Load() != nil {
		return nil
	}
	started, err := newPauser(f.tag, f.under, f.kernel)
	f.pauser.Store(started)
	return err
}

// Keep ends the pauses of every rule that a plan lacks, and stops if none of its rules can pause.
func (f *Freezer) Keep(p *plan.Plan) {
	if pauser := f.pauser.Load(); pauser != nil {
		if pauser.Keep(p.Has); !p.Pauses {
			f.Stop()
		}
	}
}

// Stop releases every process.
func (f *Freezer) Stop() {
	if pauser := f.pauser.Swap(nil); pauser != nil {
		pauser.Close()
	}
}

// Wait returns when all that Throttle and Hold began has ended, which the end of their context brings about.
func (f *Freezer) Wait() { f.running.Wait() }

// Release ends the pauses of one process.
func (f *Freezer) Release(id hook.ProcessID) {
	if pauser := f.pauser.Load(); pauser != nil {
		pauser.Release(id)
	}
}

// pause holds a process for a rule until a time. A time that has passed ends that.
func (f *Freezer) pause(process hook.Identity, rule uint32, until time.Time) {
	if pauser := f.pauser.Load(); pauser != nil {
		pauser.Pause(process, rule, until)
		// The rule may have been removed, and its pauses ended, since the event was read.
		if p := f.kernel.Plan(); !p.Has(rule) {
			pauser.Keep(p.Has)
		}
	}
}
