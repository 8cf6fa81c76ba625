package measure

import (
	"context"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/subjects"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/rules/rctl"
)

const (
	// walkBurst is the rest that a holder can save up.
	walkBurst = 20 * time.Second
	// walkPatience is how long a question waits for walks. A user can make one of their own block.
	walkPatience = 2 * time.Second
	// idleWalkLifetime is for processes that have not run: others may have left the pages that they shared.
	idleWalkLifetime = time.Minute
	// lookRest is how many times its cost a look is reused for.
	lookRest = 4
	// lookLifetime is how long the kernel may refuse requests on the strength of a look.
	lookLifetime  = 1500 * time.Millisecond
	gaugeLifetime = 5 * time.Minute
)

// urgency is why a holder's page tables are walked.
type urgency int

const (
	routine urgency = iota
	// mayBeOver means that it has grown by more than there was room for.
	mayBeOver
)

// walkRest is how many times its CPU time the next walk of that urgency waits.
var walkRest = [...]time.Duration{routine: 50, mayBeOver: 10}

// Gauges find how much memory and swap users, classes and jails really use.
type Gauges struct {
	kernel   *kernel.Objects
	failures *failures.Counter
	table    *table.InForce
	jails    *subjects.Jails
	// askPass has a pass run soon.
	askPass func()
	running sync.WaitGroup

	mu     sync.Mutex
	all    map[kernel.LimitKey]*Gauge
	pruned time.Duration
}

func NewGauges(k *kernel.Objects, inForce *table.InForce, jails *subjects.Jails, askPass func()) *Gauges {
	return &Gauges{kernel: k, failures: k.Failures, table: inForce, jails: jails, askPass: askPass, all: map[kernel.LimitKey]*Gauge{}}
}

// Wait returns when all that NoteGrowth started has ended.
func (gs *Gauges) Wait() { gs.running.Wait() }

// Gauge is that of one holder and resource.
type Gauge struct {
	gauges   *Gauges
	holder   kernel.SubjectKey
	resource rctl.Resource
	growers  growers
	// wanted is guarded by gauges.mu.
	wanted time.Duration

	mu       sync.Mutex
	lastWalk *pageWalk
	// walking is closed when the walk in progress ends.
	walking  chan struct{}
	restedAt [len(walkRest)]time.Duration
	last     RealUse
	lookedAt time.Duration
	lookCost time.Duration
}

// Of returns the gauge of a holder and resource, which lasts while it is asked for.
func (gs *Gauges) Of(holder kernel.SubjectKey, resource rctl.Resource) *Gauge {
	key, now := kernel.LimitKeyOf(holder, resource), kernel.BootTime()
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if gs.all[key] == nil {
		gs.all[key] = &Gauge{gauges: gs, holder: holder, resource: resource, growers: growers{wake: make(chan struct{}, 1)}}
	}
	gs.all[key].wanted = now
	if now-gs.pruned > gaugeLifetime {
		gs.pruned = now
		maps.DeleteFunc(gs.all, func(_ kernel.LimitKey, g *Gauge) bool { return now-g.wanted > gaugeLifetime && !g.growers.areWatched() })
		go gs.dropDeadGauges()
	}
	return gs.all[key]
}

func (gs *Gauges) dropDeadGauges() {
	gs.kernel.Locked(func() (err error) {
		for key := range pins.Entries[kernel.LimitKey, account.AccountMemoryUsage](gs.kernel.Maps.MemoryUsages, &err) {
			if _, exists := kernel.Lookup[account.AccountAccount](gs.kernel.Maps.Accounts, key.Subject); !exists {
				_ = kernel.Remove(gs.kernel.Maps.MemoryUsages, key)
			}
		}
		return err
	})
}

// Look measures, unless it has just done so, and tells the kernel.
func (g *Gauge) Look(maxAge time.Duration) RealUse {
	others := g.growers.identities()
	g.mu.Lock()
	defer g.mu.Unlock()
	began := kernel.BootTime()
	if maxAge > 0 && began-g.lookedAt < max(maxAge, lookRest*g.lookCost) {
		return g.last
	}
	f := g.gauges.realUseOf(g.holder, g.resource, g.lastWalk, append(others, g.last.largest))
	entry := account.AccountMemoryUsage{Use: f.Use, Sum: f.Sum, UntilNs: uint64(began + lookLifetime), OfCgroup: f.OfCgroup}
	if f.OfCgroup {
		entry.Unmapped = f.Use - f.private
	}
	// Without an entry the kernel only asks more often.
	_ = g.gauges.kernel.Maps.MemoryUsages.Put(new(kernel.LimitKeyOf(g.holder, g.resource)), &entry)
	g.last, g.lookedAt = f, kernel.BootTime()
	g.lookCost = g.lookedAt - began
	return f
}

// walk starts a walk of the page tables, if there has been rest enough. It returns nil, or what is
// closed when one ends.
func (g *Gauge) walk(why urgency, find func() ([]Member, error)) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	began, previous := kernel.BootTime(), g.lastWalk
	if g.walking != nil || began < g.restedAt[why] {
		return g.walking
	}
	done := make(chan struct{})
	g.walking = done
	go func() {
		defer close(done)
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		before := threadTime()
		members, err := find()
		members = g.gauges.outsideCgroup(g.holder, g.resource, members)
		next := previous
		if err == nil && (!previous.describes(members) || began-previous.began > idleWalkLifetime) {
			next = g.gauges.walkPages(members, began)
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		g.lastWalk, g.walking, g.lookedAt = next, nil, 0
		g.restedAt[why] = max(g.restedAt[why], began-walkBurst) + walkRest[why]*(threadTime()-before)
	}()
	return done
}

func threadTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used)
	return time.Duration(used.Nano())
}

// outsideCgroup drops the members whose pages the holder's own cgroup counts.
func (gs *Gauges) outsideCgroup(holder kernel.SubjectKey, resource rctl.Resource, members []Member) []Member {
	cgroup := gs.jails.CgroupOf(holder)
	if _, counted := cgroupUse(gs.jails.Mount, cgroup, resource); !counted {
		return members
	}
	id, _ := gs.jails.Mount.CgroupID(cgroup)
	return slices.DeleteFunc(slices.Clone(members), func(m Member) bool { return slices.Contains(m.owner.Jails[:], uint32(id)) })
}

// FindRealUse replaces the sums of a measurement's holders. It lets go of the kernel's lock meanwhile.
func (gs *Gauges) FindRealUse(m *Measurement, wanted map[kernel.LimitKey]bool) {
	if len(wanted) == 0 {
		return
	}
	gs.kernel.Unlock()
	defer gs.kernel.Lock()
	members, finder := map[kernel.SubjectKey][]Member{}, gs.table.SubjectFinder()
	for key := range wanted {
		members[key.Subject] = nil
	}
	for i := range m.members {
		for _, holder := range finder.HoldersOf(&m.members[i].owner) {
			if found, isWanted := members[holder]; isWanted {
				members[holder] = append(found, m.members[i])
			}
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), walkPatience)
	defer cancel()
	for key := range wanted {
		resource := rctl.Resource(key.Resource)
		if entry := m.Accounts[key.Subject]; entry == nil || kernel.CountersOf(&entry.Usage)[resource] == 0 && gs.jails.CgroupOf(key.Subject) == "" {
			continue
		}
		g := gs.Of(key.Subject, resource)
		if ctx.Err() == nil {
			if done := g.walk(routine, func() ([]Member, error) { return members[key.Subject], nil }); done != nil {
				select {
				case <-done:
				case <-ctx.Done():
				}
			}
		}
		m.realUse[key] = g.Look(0).Use
	}
}

// LookAtCgroups finds what the kernel cannot see of the cgroups under a rule, such as files in tmpfs.
func (gs *Gauges) LookAtCgroups(t *table.Table) {
	for rule := range t.IDs {
		if table.IsSharedMemory(rule) && table.IsOwnBudget(rule) {
			for _, holder := range t.Subjects[rule.Subject] {
				if gs.jails.CgroupOf(holder) != "" {
					gs.Of(holder, rule.Resource).Look(time.Second)
				}
			}
		}
	}
}
