// Package mover carries out the kernel's decisions on one real-time thread.
package mover

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"corral/bpf/classify"
	"corral/internal/nss"
	"corral/internal/pins"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/loader/systemd"
)

// Options configures a Mover; see loader.Options.
type Options struct {
	Leave    matcher.Leave
	Warm     Warm
	DryRun   bool
	Prepare  func(m *cgroupfs.Mount, controllers []string, pattern, path string, uid uint32) (cgroup string, created bool, err error)
	Accounts *nss.Cache
	Units    *systemd.Keeper
	// Tag is cgroupfs.TagOf the pin directory, and HoldTimeout bounds a hold.
	Tag         string
	HoldTimeout time.Duration
}

// Mover is the one thread that finishes decisions, so moves keep their order and its caches need no
// lock. Whatever may block goes to another goroutine, and comes back through Do.
type Mover struct {
	ctx     context.Context
	options Options
	kernel  *matcher.Objects
	reports *matcher.Reporter
	counts  counts
	settler settler
	ring    *pins.Ring
	pending *ebpf.Map
	warmer  *warmer
	express expressPool
	holder  atomic.Pointer[holder]

	jobsLock sync.Mutex
	jobs     []func()
	stopped  bool
	hasJobs  atomic.Bool
	threads  sync.WaitGroup
	// Losses fires when the kernel has lost a decision.
	Losses        proc.Nudge
	LossesAtStart matcher.Losses
	preparing     chan struct{}

	// The rest belongs to the thread.
	cached       *matcher.Plan
	destinations map[destinationKey]*destination
	opened       int
	// preparations has each user's destinations that are still to be made, the one in progress first.
	preparations map[uint32][]preparation
	locations    map[matcher.Position]*location
	answers      map[matcher.MayLeaveKey]*unitAnswer
	// usersAsked has the uids being looked up, and whether more than one process waits for each.
	usersAsked map[uint32]bool
	holds      map[uint64]*hold
	lossesSeen uint64
	key        matcher.PendingKey
	decision   matcher.Decision
}

// New returns a Mover that works from Start until ctx ends.
func New(ctx context.Context, k *matcher.Objects, reports *matcher.Reporter, options Options) (_ *Mover, err error) {
	m := &Mover{
		ctx: ctx, options: options, kernel: k, reports: reports, pending: k.Table(classify.ClassifyMapPending),
		settler: settler{kernel: k, reports: reports, wanted: proc.NewNudge()},
		Losses:  proc.NewNudge(), LossesAtStart: k.Losses(), usersAsked: map[uint32]bool{}, holds: map[uint64]*hold{},
		preparing: make(chan struct{}, MaxPreparing), preparations: map[uint32][]preparation{},
	}
	m.lossesSeen = m.LossesAtStart.Total()
	if m.warmer, err = newWarmer(options.Warm, k, &m.counts.lockWait); err != nil {
		return nil, err
	}
	if m.ring, err = pins.OpenRing(k.Table(classify.ClassifyMapWakeups)); err != nil {
		return nil, err
	}
	return m, nil
}

// Start says how the threads came to run. movedByOthers hears of each process that something else
// moves, on the mover's thread, and must not block.
func (m *Mover) Start(movedByOthers func(pid uint32)) []probe.Feature {
	expressFeature := m.startExpress()
	m.threads.Go(func() { m.settler.run(m.ctx) })
	return []probe.Feature{m.startThread(movedByOthers), expressFeature}
}

// startThread reports whether the thread got its priority.
func (m *Mover) startThread(movedByOthers func(pid uint32)) probe.Feature {
	refused := make(chan error)
	m.threads.Go(func() {
		refused <- proc.TakeRealTimeThread()
		m.run(movedByOthers)
	})
	if err := <-refused; err != nil {
		return probe.Feature{
			Name: "realtime_mover", Degraded: true,
			Detail: "moves wait for a CPU when all are busy: SCHED_FIFO was refused: " + err.Error(),
			Remedy: "grant CAP_SYS_NICE, and with CONFIG_RT_GROUP_SCHED run the daemon in the root cgroup or, on v1, in one that has real-time runtime",
		}
	}
	return probe.Feature{Name: "realtime_mover", Detail: "moves run at SCHED_FIFO 1, or on a single CPU at nice -20"}
}

// burst bounds the decisions between two looks at the jobs, which a storm must not starve.
const burst = 64

func (m *Mover) run(movedByOthers func(pid uint32)) {
	for m.ctx.Err() == nil {
		m.adoptPlan()
		handled := 0
		for ; handled < burst && pins.NextRecord(m.ring, &m.key); handled++ {
			if m.key.SeenNs != 0 {
				m.counts.wakeups.Add(1)
				m.handle(m.key)
			} else if m.key.Pid != 0 {
				movedByOthers(uint32(m.key.Pid))
			}
		}
		m.runJobs()
		if losses := m.kernel.Losses().Total(); losses != m.lossesSeen {
			m.lossesSeen = losses
			m.Losses.Send()
		}
		if handled < burst {
			// On a cold lock a pid can be reused during the write, which only the mover guards against.
			keepWarm := m.warmer.isWanted()
			m.express.setOpen(keepWarm)
			m.warmer.wait(m.ring, keepWarm)
		}
	}
	m.closeDestinations()
	m.express.close()
	m.warmer.close()
}

// Stop must follow the end of the context.
func (m *Mover) Stop() {
	m.jobsLock.Lock()
	m.stopped = true
	m.jobsLock.Unlock()
	m.ring.RingDoorbell()
	m.threads.Wait()
	m.ring.Close()
	m.stopHolding()
}

// Do runs a job on the mover's thread, between two moves.
func (m *Mover) Do(job func()) {
	m.jobsLock.Lock()
	defer m.jobsLock.Unlock()
	if !m.stopped {
		m.jobs = append(m.jobs, job)
		m.hasJobs.Store(true)
		m.ring.RingDoorbell()
	}
}

// doLater handles a decision again after a pause.
func (m *Mover) doLater(pause time.Duration, key matcher.PendingKey) {
	time.AfterFunc(pause, func() { m.Do(func() { m.handle(key) }) })
}

// Wait returns once the move in progress and the jobs so far are done.
func (m *Mover) Wait() error {
	reached := make(chan struct{})
	m.Do(func() {
		m.express.wait()
		close(reached)
	})
	select {
	case <-reached:
		return nil
	case <-m.ctx.Done():
		return matcher.ErrClosed
	}
}

func (m *Mover) runJobs() {
	if !m.hasJobs.Swap(false) {
		return
	}
	m.jobsLock.Lock()
	jobs := m.jobs
	m.jobs = nil
	m.jobsLock.Unlock()
	for _, job := range jobs {
		job()
	}
}

// adoptPlan empties the caches when the rules have changed, and returns the plan; nil before any.
func (m *Mover) adoptPlan() *matcher.Plan {
	if p := m.kernel.Plan(); p != m.cached {
		m.closeDestinations()
		m.cached, m.locations, m.answers = p, map[matcher.Position]*location{}, map[matcher.MayLeaveKey]*unitAnswer{}
		if !m.options.DryRun {
			m.warmer.use(p.Mounts)
		}
	}
	return m.cached
}

// handleAll takes the decisions that waited for something. A list that is full may lack some.
func (m *Mover) handleAll(waiting []matcher.PendingKey) {
	for _, key := range waiting {
		m.handle(key)
	}
	if len(waiting) == maxWaiting {
		m.sweep()
	}
}

// RequestSweep has every pending move handled soon.
func (m *Mover) RequestSweep() { m.Do(m.sweep) }

// sweep handles every pending move, whether or not its wake-up arrived.
func (m *Mover) sweep() {
	keys, err := m.kernel.PendingKeys()
	if err != nil {
		m.reports.Warn("cannot list the pending moves", "error", err)
	}
	for _, key := range keys {
		// The exec hook that it is deferred to may still come.
		var order classify.ClassifyMoveOrder
		if m.kernel.Table(classify.ClassifyMapDeferred).Lookup(uint32(key.Pid), &order) == nil && order.SeenNs == key.SeenNs {
			m.doLater(time.Second, key)
		} else {
			m.handle(key)
		}
	}
}
