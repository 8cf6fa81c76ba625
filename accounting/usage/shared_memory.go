package usage

import (
	"context"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/cgroup"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/proc"
	"corral/rules/rctl"
)

const (
	// walkBurst is the rest that a subject can save up.
	walkBurst = 20 * time.Second
	// walkPatience is how long a question waits for walks. A user can make one of their own block.
	walkPatience = 2 * time.Second
	// idleWalkLifetime is for processes that have not run: others may have left the pages that they shared.
	idleWalkLifetime = time.Minute
	// lookRest is how many times its cost a look is reused for.
	lookRest = 4
	// lookLifetime is how long the kernel may refuse requests on the strength of a look.
	lookLifetime  = 1500 * time.Millisecond
	totalLifetime = 5 * time.Minute
)

// urgency is why a subject's page tables are walked.
type urgency int

const (
	routine urgency = iota
	// mayBeOver means that it has grown by more than there was room for.
	mayBeOver
)

// walkRest is how many times its CPU time the next walk of that urgency waits.
var walkRest = [...]time.Duration{routine: 50, mayBeOver: 10}

// SharedMemory finds how much memory and swap users, classes and jails really use. It is safe for concurrent use.
type SharedMemory struct {
	kernel  *hook.Kernel
	jails   *cgroup.Jails
	running sync.WaitGroup

	mu     sync.Mutex
	all    map[plan.LimitKey]*total
	pruned time.Duration
}

// NewSharedMemory knows nothing yet.
func NewSharedMemory(k *hook.Kernel, jails *cgroup.Jails) *SharedMemory {
	return &SharedMemory{kernel: k, jails: jails, all: map[plan.LimitKey]*total{}}
}

// Wait returns when all that NoteGrowth started has ended.
func (sm *SharedMemory) Wait() { sm.running.Wait() }

// total is the real use of one subject and resource.
type total struct {
	shared   *SharedMemory
	subject  plan.Subject
	resource rctl.Resource
	growers  growers
	// wanted is guarded by shared.mu.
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

// of returns the total of a subject and resource, which lasts while it is asked for.
func (sm *SharedMemory) of(subject plan.Subject, resource rctl.Resource) *total {
	key, now := plan.KeyOf(subject, resource), hook.BootTime()
	sm.mu.Lock()
	defer sm.mu.Unlock()
	if sm.all[key] == nil {
		sm.all[key] = &total{shared: sm, subject: subject, resource: resource, growers: growers{wake: proc.NewNudge()}}
	}
	sm.all[key].wanted = now
	if now-sm.pruned > totalLifetime {
		sm.pruned = now
		maps.DeleteFunc(sm.all, func(_ plan.LimitKey, t *total) bool { return now-t.wanted > totalLifetime && !t.growers.areWatched() })
		go sm.kernel.DropDeadMemoryUsages()
	}
	return sm.all[key]
}

// Look measures, unless it has done so within maxAge, and tells the kernel.
func (sm *SharedMemory) Look(subject plan.Subject, resource rctl.Resource, maxAge time.Duration) RealUse {
	return sm.of(subject, resource).look(maxAge)
}

func (t *total) look(maxAge time.Duration) RealUse {
	others := t.growers.identities()
	t.mu.Lock()
	defer t.mu.Unlock()
	began := hook.BootTime()
	if maxAge > 0 && began-t.lookedAt < max(maxAge, lookRest*t.lookCost) {
		return t.last
	}
	f := t.shared.realUseOf(t.subject, t.resource, t.lastWalk, append(others, t.last.largest))
	entry := account.AccountMemoryUsage{Use: f.Use, Sum: f.Sum, UntilNs: uint64(began + lookLifetime), OfCgroup: f.OfCgroup}
	if f.OfCgroup {
		entry.Unmapped = f.Use - f.private
	}
	t.shared.kernel.SetMemoryUsage(plan.KeyOf(t.subject, t.resource), entry)
	t.last, t.lookedAt = f, hook.BootTime()
	t.lookCost = t.lookedAt - began
	return f
}

// walk starts a walk of the page tables, if there has been rest enough. It returns nil, or what is
// closed when one ends.
func (t *total) walk(why urgency, find func() ([]Member, error)) <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	began, previous := hook.BootTime(), t.lastWalk
	if t.walking != nil || began < t.restedAt[why] {
		return t.walking
	}
	done := make(chan struct{})
	t.walking = done
	go func() {
		defer close(done)
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		before := threadTime()
		members, err := find()
		members = t.shared.outsideCgroup(t.subject, t.resource, members)
		next := previous
		if err == nil && (!previous.describes(members) || began-previous.began > idleWalkLifetime) {
			next = t.shared.walkPages(members, began)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.lastWalk, t.walking, t.lookedAt = next, nil, 0
		t.restedAt[why] = max(t.restedAt[why], began-walkBurst) + walkRest[why]*(threadTime()-before)
	}()
	return done
}

func threadTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used)
	return time.Duration(used.Nano())
}

// outsideCgroup drops the members whose pages the subject's own cgroups count.
func (sm *SharedMemory) outsideCgroup(subject plan.Subject, resource rctl.Resource, members []Member) []Member {
	if _, counted := sm.jails.Use(subject, resource); !counted {
		return members
	}
	own := sm.jails.IDsOf(subject)
	return slices.DeleteFunc(slices.Clone(members), func(m Member) bool {
		return slices.ContainsFunc(m.owner.Path(), func(id uint32) bool { return own[id] != "" })
	})
}

// FindRealUse replaces the sums of a measurement's subjects.
func (sm *SharedMemory) FindRealUse(m *Measurement, wanted map[plan.LimitKey]bool) {
	if len(wanted) == 0 {
		return
	}
	members, finder := map[plan.Subject][]Member{}, sm.kernel.Finder()
	for key := range wanted {
		members[key.Subject] = nil
	}
	for i := range m.members {
		for _, subject := range finder.SubjectsOf(&m.members[i].owner) {
			if found, isWanted := members[subject]; isWanted {
				members[subject] = append(found, m.members[i])
			}
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), walkPatience)
	defer cancel()
	for key := range wanted {
		resource := rctl.Resource(key.Resource)
		if entry := m.Accounts[key.Subject]; entry == nil || hook.CountersOf(&entry.Usage)[resource] == 0 && len(sm.jails.CgroupsOf(key.Subject)) == 0 {
			continue
		}
		m.realUse[key] = sm.measure(ctx, key, members[key.Subject]).Use
	}
}

// measure waits for a walk until ctx ends.
func (sm *SharedMemory) measure(ctx context.Context, key plan.LimitKey, members []Member) RealUse {
	t := sm.of(key.Subject, rctl.Resource(key.Resource))
	if ctx.Err() == nil {
		if done := t.walk(routine, func() ([]Member, error) { return members, nil }); done != nil {
			select {
			case <-done:
			case <-ctx.Done():
			}
		}
	}
	return t.look(0)
}

// LookAtCgroups finds what the kernel cannot see of the cgroups under a rule, such as files in tmpfs.
func (sm *SharedMemory) LookAtCgroups(p *plan.Plan) {
	for rule := range p.IDs {
		if rule.IsOnSharedPages() && rule.IsOnOwnTotal() {
			for _, subject := range p.Subjects[rule.Subject] {
				if len(sm.jails.CgroupsOf(subject)) > 0 {
					sm.Look(subject, rule.Resource, time.Second)
				}
			}
		}
	}
}
