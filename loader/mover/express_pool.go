package mover

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/loader/matcher"
)

// Express threads make plain moves on the CPU that decided them, ahead of the mover. Each CPU has a
// real-time thread that sleeps tied to it. So that runs before the process that it moves can return
// from exec, and no idle CPU has to wake. It is C because the Go scheduler preempts a goroutine that
// returns from a long call, and an ordinary thread must then resume it.
//
// These threads only hasten: the mover gets every decision too, and does whatever they have not.

// expressPool runs a thread on each CPU that the daemon may use. The zero value has none, and makes no move.
type expressPool struct {
	*expressThreads
	// rings is by CPU.
	rings   []*pins.Ring
	serving sync.WaitGroup
}

// open starts the threads, which drop every order until setOpen. After an error, call close.
func (p *expressPool) open(k *matcher.Objects) (err error) {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return fmt.Errorf("read the allowed CPUs: %w", err)
	}
	if p.expressThreads, err = newExpressThreads(k.Table(classify.ClassifyMapPending).FD()); err != nil {
		return err
	}
	byCPU := k.Table(classify.ClassifyMapExpressRings)
	failures := make([]error, byCPU.MaxEntries())
	p.rings = make([]*pins.Ring, len(failures))
	// Side by side, since each update of the map waits for an RCU grace period.
	var starting sync.WaitGroup
	for cpu := range failures {
		if allowed.IsSet(cpu) {
			starting.Go(func() { failures[cpu] = p.openOne(byCPU, cpu) })
		}
	}
	starting.Wait()
	return cmp.Or(failures...)
}

func (p *expressPool) openOne(byCPU *ebpf.Map, cpu int) error {
	buffer, err := ebpf.NewMap(matcher.ExpressRing())
	if err != nil {
		return err
	}
	// The ring's mappings keep the file open.
	defer buffer.Close()
	r, err := pins.OpenRing(buffer)
	if err != nil {
		return err
	}
	p.rings[cpu] = r
	refused := make(chan error)
	p.serving.Go(func() {
		err := proc.TakeUrgentThread()
		if refused <- err; err == nil {
			p.serve(cpu, r)
		}
	})
	if err := <-refused; err != nil {
		return fmt.Errorf("SCHED_FIFO was refused: %w", err)
	}
	return byCPU.Put(uint32(cpu), buffer)
}

// close returns once the threads have ended.
func (p *expressPool) close() {
	if p.expressThreads == nil {
		return
	}
	p.stop()
	p.rings = slices.DeleteFunc(p.rings, func(r *pins.Ring) bool { return r == nil })
	for _, r := range p.rings {
		r.RingDoorbell()
	}
	p.serving.Wait()
	for _, r := range p.rings {
		r.Close()
	}
	p.free()
	p.expressThreads, p.rings = nil, nil
}

// expressFile is an open cgroup.procs.
type expressFile struct {
	generation uint32
	slot       int
	cgroupID   uint64
	fd         int
}

// expressCompletion is a move that a thread has made.
type expressCompletion struct {
	// movedNs is on the monotonic clock.
	movedNs, tookNs uint64
	// decision is its value in the map of pending moves. It is good until the next claim.
	decision unsafe.Pointer
}
