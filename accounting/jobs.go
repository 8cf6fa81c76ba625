package accounting

import (
	"context"
	"errors"
	"sync"
	"time"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/subjects"
	"corral/accounting/internal/table"
	"corral/internal/probe"
	"corral/rules/rctl"
)

// jobSet is a set of background jobs that need the lock. Asking twice does one once.
type jobSet uint8

const (
	jobPass jobSet = 1 << iota
	jobRebind
	jobRlimits
	jobRecover
	// jobTidy follows loading and changes of rules.
	jobTidy
)

const (
	// sampleInterval is how late a wallclock rule can be.
	sampleInterval = 500 * time.Millisecond
	// Hooks see CPU time. A pass is only for real-time tasks, which older kernels do not trace.
	backstopInterval = 2 * time.Second
	upkeepInterval   = 5 * time.Second
	tidyDelay        = 200 * time.Millisecond
	// failureSilence outlasts the time in which the kernel announces no second failure.
	failureSilence = 1200 * time.Millisecond
	// restFactor keeps jobs that users can set off, by making cgroups say, to a share of a core.
	restFactor = 4
	maxRest    = 250 * time.Millisecond
	// maxRlimitRequests is where looking at every process becomes the cheaper way.
	maxRlimitRequests = 4096
)

// jobQueue has those that have been asked for.
type jobQueue struct {
	wake chan struct{}

	mu          sync.Mutex
	asked       jobSet
	needRlimits map[kernel.Identity]bool
}

func newJobQueue() *jobQueue {
	return &jobQueue{wake: make(chan struct{}, 1), needRlimits: map[kernel.Identity]bool{}}
}

func (q *jobQueue) ask(job jobSet) {
	q.mu.Lock()
	q.asked |= job
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *jobQueue) askRlimits(process kernel.Identity) {
	q.mu.Lock()
	if len(q.needRlimits) < maxRlimitRequests {
		q.needRlimits[process] = true
	} else {
		q.asked |= jobRlimits
	}
	q.mu.Unlock()
	q.ask(0)
}

func (q *jobQueue) take() (jobSet, map[kernel.Identity]bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	asked, needRlimits := q.asked, q.needRlimits
	q.asked, q.needRlimits = 0, map[kernel.Identity]bool{}
	return asked, needRlimits
}

// runJobs sets a timer only for what the rules in force need.
func (e *Engine) runJobs(ctx context.Context) {
	var sample, upkeep, tidy, recheck <-chan time.Time
	var needs periodicNeeds
	var resolved time.Time
	var resolvedFiles string
	e.jobs.ask(jobTidy)
	for {
		select {
		case <-ctx.Done():
			return
		case <-sample:
			sample = nil
			e.caps.SamplePass(e.teller.Add)
		case <-upkeep:
			upkeep = nil
			if files := e.classes.NoticeEdits(); files != resolvedFiles || time.Since(resolved) > subjects.NSSLifetime {
				resolved, resolvedFiles = time.Now(), files
				e.kernel.Locked(func() error { e.table.ResolveClasses(e.rules, 0); return nil })
			}
			e.kernel.Locked(e.collectRuleSets)
		case <-tidy:
			tidy = nil
			e.kernel.Locked(func() error { e.kernel.ReleaseMemory(); return nil })
		case <-recheck:
			recheck = nil
			e.doAsked(jobRecover, nil)
		case <-e.jobs.wake:
			asked, needRlimits := e.jobs.take()
			if asked&jobTidy != 0 {
				needs, tidy = needsOf(e.table.Load()), time.After(tidyDelay)
			}
			if asked&jobRecover != 0 {
				recheck = time.After(failureSilence)
			}
			e.doAsked(asked, needRlimits)
		}
		if sample == nil && needs.passEvery > 0 {
			sample = time.After(needs.passEvery)
		}
		if upkeep == nil && needs.upkeep {
			upkeep = time.After(upkeepInterval)
		}
	}
}

func (e *Engine) doAsked(asked jobSet, needRlimits map[kernel.Identity]bool) {
	var took time.Duration
	e.kernel.Locked(func() (err error) {
		for process := range needRlimits {
			e.rlimits.ApplyTo(&process)
		}
		started := time.Now()
		defer func() { took = time.Since(started) }()
		if asked&jobRecover != 0 {
			err = e.kernel.RecoverFromFullMaps()
		}
		if asked&(jobPass|jobRecover) != 0 {
			err = errors.Join(err, e.kernel.RunPass(nil))
		}
		if asked&(jobRebind|jobRecover) != 0 {
			err = errors.Join(err, e.rebind())
		}
		if asked&(jobRlimits|jobRecover) != 0 {
			err = errors.Join(err, e.rlimits.ApplyToAll())
		}
		return err
	})
	if asked&^jobTidy != 0 {
		time.Sleep(min(restFactor*took, maxRest))
	}
}

type periodicNeeds struct {
	passEvery time.Duration
	upkeep    bool
}

func needsOf(t *table.Table) periodicNeeds {
	needs := periodicNeeds{upkeep: t.HasProcessRules}
	for rule := range t.IDs {
		switch {
		case rule.Resource == rctl.WallClock:
			needs.passEvery = sampleInterval
		case (rule.Resource == rctl.CPUTime || rule.Resource == rctl.PCPU) && needs.passEvery == 0:
			needs.passEvery = backstopInterval
		}
	}
	for subject := range t.Subjects {
		needs.upkeep = needs.upkeep || subject.Kind == rctl.LoginClass && subject.Name != rctl.DefaultClass
	}
	return needs
}

// followMisses brings the totals up to date whenever the kernel has skipped a hook.
func (e *Engine) followMisses(ctx context.Context) {
	var objectMisses uint64
	probe.FollowMisses(ctx, func() uint64 { return e.kernel.Hooks.Misses(kernel.AnyProgram) }, func() {
		e.kernel.Locked(func() (err error) {
			if missed := e.kernel.Hooks.Misses(kernel.CountsObjects); missed != objectMisses {
				objectMisses, err = missed, e.objects.CountAll()
			} else if len(e.table.Load().Rules) > 0 {
				// Otherwise only a query reads the totals, and that makes a pass itself.
				err = e.kernel.RunPass(nil)
			}
			if e.rlimits.MayHaveLowered || len(e.ruleSets) > 0 {
				err = errors.Join(err, e.kernel.DropDeadInheritances())
			}
			return err
		})
	})
}
