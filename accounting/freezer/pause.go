package freezer

import (
	"errors"
	"maps"
	"os"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/hook"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

const (
	// Entering a leaf can take an RCU grace period, in which the process runs on. So one that was
	// paused stays in its leaf for a while, where the next pause is immediate.
	linger = 5 * time.Second
	// pausePoll bounds how long a leaf outlives its process, or goes on without it.
	pausePoll = 250 * time.Millisecond
	// pollsPerSecond stretches that when very many are paused.
	pollsPerSecond = 50
	// favourLasts is how long after an arrival the rest of a crowd may still be running.
	favourLasts = time.Second
	// A real-time thread runs Go code only if the runtime has a processor free. On a small, busy
	// machine all of them can be held by ordinary threads that are waiting for a CPU.
	minProcessors = 8
)

// pauser holds processes still for a time. A guard process thaws them if this one dies.
type pauser struct {
	freezer *cgroupfs.Freezer
	unguard func()
	kernel  *hook.Kernel
	urgent  chan func()
	// arrived says that there are arrivals.
	arrived proc.Nudge
	closing chan struct{}
	running sync.WaitGroup

	mu          sync.Mutex
	closed      bool
	anticipated time.Time
	pauses      map[hook.ProcessID]*pause
	arrivals    []func()
}

// pause is the state of one process, which one goroutine brings about.
type pause struct {
	changed proc.Nudge
	// located is when the process was last seen in its leaf. Only that goroutine writes it, and leaf.
	located time.Time

	mu     sync.Mutex
	until  map[uint32]time.Time // by rule
	leaf   string
	frozen bool
}

// newPauser returns a pauser whose leaves carry the tag, and all lie below the v2 cgroup under.
func newPauser(tag, under string, k *hook.Kernel) (*pauser, error) {
	freezer, err := cgroupfs.OpenFreezer(tag)
	if err != nil {
		return nil, err
	}
	unguard, err := cgroupfs.Guard(tag, under, func(err error) { k.Failures.Note(hook.FailedPause, err) })
	if err != nil {
		freezer.Close()
		return nil, err
	}
	if runtime.GOMAXPROCS(0) < minProcessors {
		runtime.GOMAXPROCS(minProcessors)
	}
	p := &pauser{
		freezer: freezer, unguard: unguard, kernel: k,
		urgent: make(chan func()), arrived: proc.NewNudge(), closing: make(chan struct{}), pauses: map[hook.ProcessID]*pause{},
	}
	go func() {
		_ = proc.TakeRealTimeThread()
		for job := range p.urgent {
			job()
		}
	}()
	go p.admit()
	return p, nil
}

// admit takes processes into their leaves. Ordinary threads would wait behind the very processes
// that they are to pause, for seconds if those are many.
func (p *pauser) admit() {
	_ = proc.TakeRealTimeThread()
	var favoured time.Time
	calm := time.AfterFunc(favourLasts, func() { proc.Favour(false) })
	calm.Stop()
	for range p.arrived {
		if time.Since(favoured) > pausePoll {
			proc.Favour(true)
			favoured = time.Now()
		}
		p.mu.Lock()
		arrivals := p.arrivals
		p.arrivals = nil
		p.mu.Unlock()
		for _, enter := range arrivals {
			enter()
		}
		calm.Reset(favourLasts)
	}
}

// urgently runs a job that may thaw. An ordinary thread would be preempted by the process that it
// woke, and hold for a whole time slice the locks that are needed to freeze it again.
func (p *pauser) urgently(job func()) {
	done := make(chan struct{})
	p.urgent <- func() {
		job()
		close(done)
	}
	<-done
}

// Pause holds a process for a rule until a time, in place of that rule's earlier time. A time
// that has passed only makes ready for a pause.
func (p *pauser) Pause(process hook.Identity, rule uint32, until time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	state := p.pauses[process.ID()]
	if state == nil {
		state = &pause{changed: proc.NewNudge(), until: map[uint32]time.Time{}}
		p.pauses[process.ID()] = state
		p.running.Add(1)
		p.arrive(func() { p.enter(&process, state) })
	}
	state.edit(p.freezer, func() { state.until[rule] = until })
}

func (p *pauser) arrive(job func()) {
	p.arrivals = append(p.arrivals, job)
	p.arrived.Send()
}

// Anticipate shortens the wait of a pause that follows at once.
func (p *pauser) Anticipate() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed && time.Since(p.anticipated) > pausePoll {
		p.anticipated = time.Now()
		p.running.Add(1)
		p.arrive(func() {
			defer p.running.Done()
			p.freezer.WarmLock()
		})
	}
}

// Keep ends the pauses of every rule that keep rejects.
func (p *pauser) Keep(keep func(rule uint32) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, state := range p.pauses {
		state.edit(p.freezer, func() {
			maps.DeleteFunc(state.until, func(rule uint32, _ time.Time) bool { return !keep(rule) })
		})
	}
}

// Release ends the pauses of one process.
func (p *pauser) Release(id hook.ProcessID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if state := p.pauses[id]; state != nil {
		state.edit(p.freezer, func() { clear(state.until) })
	}
}

// Close releases every process and removes the leaves.
func (p *pauser) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	close(p.closing)
	p.running.Wait()
	close(p.urgent)
	close(p.arrived)
	p.unguard()
	p.freezer.Close()
}

// edit freezes at once, because every microsecond until the goroutine wakes is overshoot. If that
// fails, the goroutine tries again and reports it.
func (s *pause) edit(freezer *cgroupfs.Freezer, change func()) {
	s.mu.Lock()
	change()
	if !s.frozen {
		_ = s.apply(freezer)
	}
	s.mu.Unlock()
	s.changed.Send()
}

// end returns when the last rule lets go. It is the zero time once no rule is left.
func (s *pause) end() (end time.Time) {
	for _, until := range s.until {
		if until.After(end) {
			end = until
		}
	}
	return end
}

func (s *pause) apply(freezer *cgroupfs.Freezer) error {
	frozen := time.Now().Before(s.end())
	if s.leaf == "" || frozen == s.frozen {
		return nil
	}
	err := freezer.SetFrozen(s.leaf, frozen)
	if err == nil {
		s.frozen = frozen
	}
	return err
}

func (p *pauser) enter(process *hook.Identity, state *pause) {
	target, err := p.kernel.OpenProcess(process)
	if err == nil {
		_, err = p.stepDespiteRemovals(target, state, func(job func()) { job() })
	}
	go func() {
		defer p.running.Done()
		p.tend(process.ID(), target, err, state)
	}()
}

func (p *pauser) pollInterval() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return max(pausePoll, time.Duration(len(p.pauses))*time.Second/pollsPerSecond)
}

func (p *pauser) tend(id hook.ProcessID, target *hook.Pidfd, err error, state *pause) {
	if target != nil {
		defer target.Close()
	}
	for err == nil {
		var wait time.Duration
		if wait, err = p.stepDespiteRemovals(target, state, p.urgently); err != nil {
			break
		}
		if wait <= 0 && p.retire(id, state) {
			return
		}
		select {
		case <-state.changed:
		case <-time.After(min(wait, p.pollInterval())):
		case <-p.closing:
			err = os.ErrProcessDone
		}
	}
	if !errors.Is(err, cgroupfs.ErrSuspended) && (target == nil || !target.Exited()) {
		p.kernel.Failures.Note(hook.FailedPause, err)
	}
	p.leave(state)
	p.mu.Lock()
	delete(p.pauses, id)
	p.mu.Unlock()
}

// retire forgets a process that has lingered long enough, unless it has just been paused again.
func (p *pauser) retire(id hook.ProcessID, state *pause) bool {
	// First, since a later pause of the process would use the same leaf.
	p.leave(state)
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(state.changed) > 0 {
		return false
	}
	delete(p.pauses, id)
	return true
}

// stepDespiteRemovals allows for others removing a leaf while it is still empty, as systemd does
// when it trims a unit.
func (p *pauser) stepDespiteRemovals(target *hook.Pidfd, state *pause, urgently func(job func())) (wait time.Duration, err error) {
	const attempts = 3
	for range attempts {
		if wait, err = p.step(target, state, urgently); !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ENODEV) {
			break
		}
	}
	return wait, err
}

// step brings a process into its state, and returns how long that state lasts.
func (p *pauser) step(target *hook.Pidfd, state *pause, urgently func(job func())) (time.Duration, error) {
	leaf, inside, err := state.leaf, true, error(nil)
	// Someone may have moved it since.
	if leaf == "" || time.Since(state.located) >= pausePoll {
		leaf, inside, err = p.freezer.LeafFor(target.PID)
		state.located = time.Time{}
	}
	if target.Exited() {
		return 0, os.ErrProcessDone
	}
	if err != nil {
		return 0, err
	}
	if !inside {
		p.leave(state)
		if err := p.freezer.Make(leaf); err != nil {
			return 0, err
		}
	}
	var end time.Time
	var frozen bool
	// Frozen before the move, so that the process stops as it arrives.
	urgently(func() {
		state.mu.Lock()
		defer state.mu.Unlock()
		if state.leaf != leaf {
			state.leaf, state.frozen = leaf, false
		}
		err = state.apply(p.freezer)
		end, frozen = state.end(), state.frozen
	})
	if err == nil && !inside && !target.Exited() {
		err = p.freezer.Move(leaf, target.PID)
	}
	if err != nil {
		state.located = time.Time{}
	} else if state.located.IsZero() {
		state.located = time.Now()
	}
	if frozen {
		return max(time.Until(end), time.Nanosecond), err
	}
	return time.Until(end.Add(linger)), err
}

func (p *pauser) leave(state *pause) {
	state.mu.Lock()
	leaf := state.leaf
	state.leaf = ""
	state.mu.Unlock()
	if leaf != "" {
		p.kernel.Failures.Note(hook.FailedPause, p.freezer.Dissolve(leaf))
	}
}
