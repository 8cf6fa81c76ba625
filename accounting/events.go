package accounting

import (
	"context"
	"errors"
	"syscall"
	"time"

	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/rules/rctl"
)

var errBacklog = errors.New("matches come faster than they can be reported")

// readEvents acts on each event, and hands anything slow to another goroutine.
func (e *Engine) readEvents(ctx context.Context, events *pins.Ring) {
	_ = proc.TakeRealTimeThread()
	for received := new(kernel.Event); ctx.Err() == nil; {
		if !pins.NextRecord(events, received) {
			events.Wait()
			continue
		}
		// A full buffer cannot carry the news that it is full.
		if events.IsHalfFull() {
			e.jobs.ask(jobRecover)
		}
		if event := *received; e.act(ctx, &event) && !e.teller.Add(event) {
			e.failures.Note(failures.Notice, errBacklog)
		}
	}
}

// act reports whether the event is a match to be told.
func (e *Engine) act(ctx context.Context, received *kernel.Event) bool {
	switch received.Kind {
	case account.AccountEventKindEVENT_SETRLIMIT:
		e.jobs.askRlimits(received.Identity)
	case account.AccountEventKindEVENT_HEADROOM:
		e.jobs.ask(jobRlimits)
	case account.AccountEventKindEVENT_STALE:
		e.jobs.ask(jobPass)
	case account.AccountEventKindEVENT_USER:
		e.classes.AskUser(received.Subject.Id)
	case account.AccountEventKindEVENT_CGROUP:
		e.jobs.ask(jobRebind)
	case account.AccountEventKindEVENT_FAILURE:
		e.jobs.ask(jobRecover)
	case account.AccountEventKindEVENT_THREADS:
		e.caps.NoticeThreads()
	case account.AccountEventKindEVENT_GROWTH:
		if rule, inForce := e.table.Load().Rules[received.Rule]; inForce {
			e.gauges.NoteGrowth(ctx, received, rule)
		}
	default:
		rule, inForce := e.table.Load().Rules[received.Rule]
		return inForce && (e.options.DryRun || e.enforce(ctx, received, rule)) && received.Kind != account.AccountEventKindEVENT_NEAR
	}
	return false
}

// enforce reports whether the process is acted on.
func (e *Engine) enforce(ctx context.Context, received *kernel.Event, rule rctl.Rule) bool {
	process := received.Identity
	switch received.Kind {
	case account.AccountEventKindEVENT_SIGNAL:
		if signal, signals := rule.Action.Signal(); signals {
			e.failures.Note(failures.Signal, e.kernel.Signal(&process, signal))
		} else if rule.Action == rctl.Deny && kernel.BootTime()-time.Duration(process.StartNs) < lateVerdictLifetime {
			// Its fork would have been refused, had the kernel not skipped the hook.
			e.failures.Note(failures.Signal, e.kernel.Signal(&process, syscall.SIGKILL))
		}
	case account.AccountEventKindEVENT_PAUSE:
		return e.caps.IsControlled(received, rule) || e.rates.AwaitTurn(ctx, received, rule)
	case account.AccountEventKindEVENT_NEAR:
		e.memory.PrepareHold(received, rule)
	case account.AccountEventKindEVENT_MEMORY:
		return e.memory.Hold(ctx, *received, rule)
	}
	return true
}

// lateVerdictLifetime keeps a daemon from ending a child that slipped through long before it started.
const lateVerdictLifetime = 10 * time.Second

func (e *Engine) tell(received *kernel.Event, count uint64) {
	rule, inForce := e.table.Load().Rules[received.Rule]
	if !inForce || rule.Per == 0 || e.options.OnMatch == nil {
		return
	}
	process := &received.Identity
	e.options.OnMatch(Match{
		Rule: table.CloneFor(rule, process.Pid), PID: int(process.Pid), RUID: received.Ruid, EUID: process.Euid,
		Comm: pins.Text(process.Comm[:]), Jail: e.jails.Name(received.Jail),
		Usage: float64(received.Usage) / float64(kernel.Scale(rule.Resource)), Count: count,
		Refused: received.Kind == account.AccountEventKindEVENT_DENIAL, DryRun: e.options.DryRun,
	})
}
