package accounting

import (
	"context"
	"syscall"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// lateKillLifetime keeps a daemon from ending a child that slipped through long before it started.
const lateKillLifetime = 10 * time.Second

// act hands anything slow to another goroutine.
func (e *Engine) act(ctx context.Context, event *hook.Event) {
	switch rule, inForce := e.kernel.Plan().ByID[event.Rule]; {
	case event.Kind == account.AccountEventKindEVENT_SETRLIMIT:
		if e.kernel.Plan().Suspends {
			e.freezer.Suspend(&event.Identity, e.queue.Add)
		}
		e.jobs.askRlimits(event.Identity)
	case event.Kind == account.AccountEventKindEVENT_USER:
		go e.askNSS(nil, []uint32{event.Subject.Id}, 0)
	case event.Kind == account.AccountEventKindEVENT_THREADS:
		e.cgroups.NoticeThreads()
	case event.Kind == account.AccountEventKindEVENT_STOP:
		go func(container uint32) { e.freezer.LetStop(e.jails.Within(container)) }(event.Subject.Id)
	case jobsByEvent[event.Kind] != 0:
		e.jobs.ask(jobsByEvent[event.Kind])
	case !inForce:
	case event.Kind == account.AccountEventKindEVENT_GROWTH:
		e.memory.NoteGrowth(ctx, event, rule)
	case event.Kind == account.AccountEventKindEVENT_NEAR:
		e.freezer.PrepareHold(event, rule)
	case e.options.DryRun || e.enforce(ctx, event, rule):
		e.queue.Add(*event)
	}
}

var jobsByEvent = map[account.AccountEventKind]jobSet{
	account.AccountEventKindEVENT_HEADROOM: jobRlimits, account.AccountEventKindEVENT_STALE: jobPass,
	account.AccountEventKindEVENT_CGROUP: jobReplan, account.AccountEventKindEVENT_FAILURE: jobRecover,
}

// enforce does what a hook could not, and reports whether the process is acted on.
func (e *Engine) enforce(ctx context.Context, event *hook.Event, rule rctl.Rule) bool {
	switch process := &event.Identity; event.Kind {
	case account.AccountEventKindEVENT_SIGNAL:
		if signal, signals := rule.Action.Signal(); signals {
			e.failures.Note(hook.FailedSignal, e.kernel.Signal(process, signal))
		} else if rule.Action == rctl.Deny && hook.BootTime()-time.Duration(process.StartNs) < lateKillLifetime {
			// Its fork would have been refused, had the kernel not skipped the hook.
			e.failures.Note(hook.FailedSignal, e.kernel.Signal(process, syscall.SIGKILL))
		}
	case account.AccountEventKindEVENT_PAUSE:
		if rule.Suspends() {
			e.freezer.Suspend(process, e.queue.Add)
			return false
		}
		by := e.cgroups.OwnerOf(plan.Cover{Rule: rule, Subject: event.Subject})
		return by != plan.Nothing && e.freezer.Throttle(ctx, event, rule, by == plan.Cgroup) || by == plan.Cgroup
	case account.AccountEventKindEVENT_MEMORY:
		return e.freezer.Hold(ctx, *event, rule)
	}
	return true
}
