// Package cgroup carries out a plan in the controllers of the cgroups of jails and users.
package cgroup

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/proc"
	"corral/loader/hierarchy"
	"corral/loader/systemd"
	"corral/rules/rctl"
)

const (
	// A limit that could not be set is tried again, ever more rarely: whoever made the cgroup may not be done.
	firstRetry, lastRetry = 200 * time.Millisecond, time.Minute
	// mostTasks is the largest value that pids.max takes.
	mostTasks = 1 << 22
)

// Limits are what rules have put on cgroups. It is safe for concurrent use.
type Limits struct {
	kernel *hook.Kernel
	jails  *Jails
	set    func(cgroup string, ceilings hierarchy.Limits) error
	replan func()
	// Pools is nil where no limits are set.
	Pools *systemd.Pools
	// raised has the memory.high of subjects in which a process is held.
	raised  sync.Map
	threads proc.Nudge

	mu         sync.Mutex
	written    map[string]written
	unwritable map[uint32]bool
	retry      *time.Timer
	retryDelay time.Duration
	closed     bool
}

// written is what a cgroup was last given. It has only its id if that failed.
type written struct {
	id       uint32
	ceilings hierarchy.Limits
}

// NewLimits takes what sets a jail's controllers, and what to call when Unwritable has changed.
func NewLimits(k *hook.Kernel, jails *Jails, set func(cgroup string, ceilings hierarchy.Limits) error, replan func()) *Limits {
	return &Limits{kernel: k, jails: jails, set: set, replan: replan, threads: proc.NewNudge(), written: map[string]written{}}
}

// EnforcerOf returns what holds a process to a rule. With nil it is for one in its subject's own cgroup.
func (l *Limits) EnforcerOf(c plan.Cover, process *hook.Identity) plan.Enforcer {
	p := l.kernel.Plan()
	if c.Subject.Kind == account.AccountKindJAIL {
		return p.EnforcerOf(c, "")
	}
	cgroups := l.jails.CgroupsOf(c.Subject)
	if len(cgroups) == 0 {
		return p.EnforcerOf(c, "")
	} else if process == nil {
		return p.EnforcerOf(c, cgroups[0])
	}
	// A class's cgroups are its users', who have far fewer.
	sample, _ := l.kernel.LiveProcess(process)
	own := l.jails.IDsOf(plan.SubjectOf(rctl.User, sample.Owner.Uid))
	for _, id := range sample.Owner.Path() {
		if slices.Contains(cgroups, own[id]) {
			return p.EnforcerOf(c, own[id])
		}
	}
	return p.EnforcerOf(c, "")
}

// OwnerOf is EnforcerOf with no process, for each event: it costs the same however many cgroups a class has.
func (l *Limits) OwnerOf(c plan.Cover) plan.Mechanism {
	own := ""
	if kind := c.Subject.Kind; (kind == account.AccountKindUSER || kind == account.AccountKindLOGINCLASS) && l.jails.slices != nil {
		own = l.jails.slices.AnyCgroupOf(budgetOf(c.Subject))
	}
	return l.kernel.Plan().EnforcerOf(c, own).By
}

// Apply gives jails the limits of the plan in force, and releases those that it has none for.
func (l *Limits) Apply() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return
	}
	wanted, unwritable := l.kernel.Plan().Cgroups, map[uint32]bool{}
	for cgroup := range l.written {
		if _, stays := wanted[cgroup]; !stays {
			delete(l.written, cgroup)
			l.note(l.set(cgroup, hierarchy.Limits{}))
		}
	}
	for cgroup, jail := range wanted {
		next := written{jail.ID, l.limitsOf(plan.SubjectOf(rctl.Jail, jail.ID), jail.Limits)}
		if reflect.DeepEqual(l.written[cgroup], next) {
			continue
		}
		if err := l.set(cgroup, next.ceilings); err != nil {
			// Whatever it had before is still to be released.
			next, unwritable[jail.ID] = written{id: jail.ID}, true
			if !maps.Equal(jail.Limits, plan.CgroupLimits{rctl.MemoryUse: plan.OnlyCounted}) {
				l.note(err)
			}
		}
		l.written[cgroup] = next
	}
	l.share()
	if !maps.Equal(l.unwritable, unwritable) {
		l.unwritable = unwritable
		l.replan()
	}
	if l.retry != nil {
		l.retry.Stop()
	}
	if l.retryDelay = min(max(2*l.retryDelay, firstRetry), lastRetry); len(unwritable) > 0 {
		l.retry = time.AfterFunc(l.retryDelay, l.Apply)
	} else {
		l.retryDelay = 0
	}
}

// share gives the pods of namespaces their parts.
func (l *Limits) share() {
	pools := map[uint32]systemd.Pool{}
	for id, pool := range l.kernel.Plan().Pools {
		pools[id] = systemd.Pool{Limits: l.limitsOf(plan.SubjectOf(rctl.Jail, id), pool.Limits), Members: map[string]hierarchy.Limits{}}
		for _, pod := range pool.Pods {
			pools[id].Members[pod] = l.written[pod].ceilings
		}
	}
	if l.Pools != nil {
		l.note(l.Pools.Replace(pools))
	}
}

func (l *Limits) note(err error) {
	if !errors.Is(err, fs.ErrNotExist) {
		l.kernel.Failures.Note(hook.FailedCgroup, err)
	}
}

// Unwritable returns the jails whose limits the last Apply could not set. The result is never changed.
func (l *Limits) Unwritable() map[uint32]bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unwritable
}

// Close leaves the limits as they are.
func (l *Limits) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}

// limitsOf adds what changes too often for a plan.
func (l *Limits) limitsOf(subject plan.Subject, limits plan.CgroupLimits) hierarchy.Limits {
	var threads int64
	if _, has := limits[rctl.MaxProc]; has {
		entry, _ := l.kernel.Account(subject)
		threads = entry.Usage.Nthr - entry.Usage.Maxproc
	}
	stored, _ := l.raised.Load(subject)
	high, _ := stored.(uint64)
	return forControllers(limits, uint64(max(0, threads)), high)
}

// forControllers gives 1 for an amount of 0, which in Limits is no limit: a jail with a member has a task already.
// pids.max counts threads, so maxproc leaves room for those that there are.
func forControllers(limits plan.CgroupLimits, threads, raisedHigh uint64) (ceilings hierarchy.Limits) {
	for resource, amount := range limits {
		switch resource {
		case rctl.PCPU:
			ceilings.CPUPercent = amount
		case rctl.MemoryUse:
			ceilings.MemoryHigh = max(amount, raisedHigh)
		case rctl.SwapUse:
			ceilings.SwapMax = max(amount, 1)
		case rctl.MaxProc:
			amount += threads
			fallthrough
		case rctl.NThr:
			ceilings.Tasks = min(cmp.Or(ceilings.Tasks, mostTasks), max(amount, 1))
		}
	}
	return ceilings
}

// BudgetsOf returns the settings of each budget that a user with those groups draws on. It never waits.
func (l *Limits) BudgetsOf(uid uint32, groups []uint32, cgroup string) map[systemd.Budget]systemd.Terms {
	budgets := map[systemd.Budget]systemd.Terms{}
	for subject, limits := range l.kernel.Plan().BudgetsOf(uid, groups, cgroup) {
		_, onMemory := limits[rctl.MemoryUse]
		_, onSwap := limits[rctl.SwapUse]
		maps.DeleteFunc(limits, func(_ rctl.Resource, amount uint64) bool { return amount == plan.OnlyCounted })
		budgets[budgetOf(subject)] = systemd.Terms{Limits: l.limitsOf(subject, limits), CountsMemory: onMemory || onSwap}
	}
	return budgets
}

// UpdateSlices follows a change of plan. It can wait for systemd.
func (l *Limits) UpdateSlices(old *plan.Plan) {
	if l.jails.slices != nil && !l.kernel.IsDryRun() && l.kernel.Plan().ChangesBudgets(old) {
		l.jails.slices.Update()
	}
}

// RaiseMemoryHigh takes 0 to put it back.
func (l *Limits) RaiseMemoryHigh(subject plan.Subject, high uint64) {
	var old any
	if high == 0 {
		old, _ = l.raised.LoadAndDelete(subject)
	} else {
		old, _ = l.raised.Swap(subject, high)
	}
	if was, _ := old.(uint64); was == high || len(l.jails.CgroupsOf(subject)) == 0 {
		return
	}
	if subject.Kind == account.AccountKindJAIL {
		l.Apply()
	} else {
		l.jails.slices.Update(budgetOf(subject))
	}
}

// IsRaised reports whether a subject's memory.high is above its amount.
func (l *Limits) IsRaised(subject plan.Subject) bool {
	_, is := l.raised.Load(subject)
	return is
}

// NoticeThreads has pids.max worked out again. It never waits.
func (l *Limits) NoticeThreads() { l.threads.Send() }

// FollowThreads is no background job, since those rest, and new threads must not run out of room meanwhile.
func (l *Limits) FollowThreads(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.threads:
			l.Apply()
		}
	}
}
