package accounting

import (
	"context"
	"errors"
	"sync"
	"time"

	"corral/accounting/cgroup"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/internal/nss"
	"corral/internal/proc"
	"corral/rules/rctl"
)

// jobSet is a set of background jobs. Asking twice does one once.
type jobSet uint8

const (
	jobPass jobSet = 1 << iota
	jobReplan
	// jobClasses is jobReplan, if a rule has a use for what NSS has said.
	jobClasses
	jobRlimits
	jobRecover
	// jobTidy follows loading and changes of rules.
	jobTidy
)

const (
	// sampleInterval is how late a wallclock rule can be.
	sampleInterval = 500 * time.Millisecond
	// Hooks see CPU time. A pass is only for real-time tasks, which older kernels do not trace, and for suspensions.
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
	wake proc.Nudge

	mu          sync.Mutex
	asked       jobSet
	needRlimits map[hook.Identity]bool
}

func (q *jobQueue) ask(job jobSet) {
	q.mu.Lock()
	q.asked |= job
	q.mu.Unlock()
	q.wake.Send()
}

func (q *jobQueue) askRlimits(process hook.Identity) {
	q.mu.Lock()
	if q.needRlimits == nil {
		q.needRlimits = map[hook.Identity]bool{}
	}
	if len(q.needRlimits) < maxRlimitRequests {
		q.needRlimits[process] = true
	} else {
		q.asked |= jobRlimits
	}
	q.mu.Unlock()
	q.wake.Send()
}

func (q *jobQueue) take() (jobSet, map[hook.Identity]bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	asked, needRlimits := q.asked, q.needRlimits
	q.asked, q.needRlimits = 0, nil
	return asked, needRlimits
}

// runJobs sets a timer only for what the rules in force need.
func (e *Engine) runJobs(ctx context.Context) {
	var sample, upkeep, tidy, recheck <-chan time.Time
	var needs periodicNeeds
	var throttling cgroup.Throttling
	var activity proc.Activity
	var membersAt time.Time
	var membersFiles nss.FilesVersion
	e.jobs.ask(jobTidy)
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-sample:
			if sample = nil; needs.passEvery == sampleInterval || e.kernel.Plan().Suspends || activity.HasGrown(throttling.WorthAnotherLook()) {
				throttling, err = e.cgroups.FindThrottling(throttling, e.queue.Add)
			}
			e.reviewSuspensions()
		case <-upkeep:
			upkeep = nil
			if files := nss.LocalFilesVersion(); files != membersFiles || time.Since(membersAt) > e.options.Accounts.RefreshInterval() {
				membersAt, membersFiles = time.Now(), files
				e.findMembers(e.kernel.Plan().List, 0)
			}
			e.reviewContainers()
			e.planning.Lock()
			err = e.collectRuleSets()
			e.planning.Unlock()
		case <-tidy:
			tidy = nil
			e.kernel.ReleaseMemory()
		case <-recheck:
			recheck = nil
			e.doAsked(jobRecover, nil)
		case <-e.jobs.wake:
			asked, needRlimits := e.jobs.take()
			if asked&jobTidy != 0 {
				needs, tidy = needsOf(e.kernel.Plan()), time.After(tidyDelay)
			}
			if asked&jobRecover != 0 {
				recheck = time.After(failureSilence)
			}
			e.doAsked(asked, needRlimits)
		}
		e.failures.Note(hook.FailedBinding, err)
		if sample == nil && needs.passEvery > 0 {
			sample = time.After(needs.passEvery)
		}
		if upkeep == nil && needs.upkeep {
			upkeep = time.After(upkeepInterval)
		}
	}
}

func (e *Engine) doAsked(asked jobSet, needRlimits map[hook.Identity]bool) {
	e.planning.Lock()
	for process := range needRlimits {
		e.kernel.SetRlimits(&process)
	}
	var err error
	started := time.Now()
	if asked&jobRecover != 0 {
		// Events may have been lost.
		asked, err = asked|jobPass|jobReplan|jobRlimits, e.kernel.RecoverFromFullMaps()
	}
	if asked&jobPass != 0 {
		err = errors.Join(err, e.kernel.Pass(nil))
	}
	if asked&jobReplan != 0 || asked&jobClasses != 0 && hasNamedClasses(e.kernel.Plan().List) {
		err = errors.Join(err, e.replan())
	}
	if asked&jobRlimits != 0 {
		err = errors.Join(err, e.kernel.SetAllRlimits())
	}
	e.planning.Unlock()
	e.failures.Note(hook.FailedBinding, err)
	time.Sleep(min(restFactor*time.Since(started), maxRest))
}

type periodicNeeds struct {
	passEvery time.Duration
	upkeep    bool
}

func needsOf(p *plan.Plan) periodicNeeds {
	needs := periodicNeeds{upkeep: len(p.Sets) > 0 || hasNamedClasses(p.List) || p.MayNameContainers()}
	for rule := range p.IDs {
		switch {
		case rule.Resource == rctl.WallClock:
			needs.passEvery = sampleInterval
		case (rule.Resource == rctl.CPUTime || rule.Resource == rctl.PCPU) && needs.passEvery == 0:
			needs.passEvery = backstopInterval
		}
	}
	return needs
}
