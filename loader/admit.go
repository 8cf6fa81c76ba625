package loader

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/nss"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/loader/mover"
	"corral/rules"
)

// execTakesAtMost is when a process that was let go is checked for an exec that failed.
const execTakesAtMost = time.Second

// waitOutcome is how the wait of an exec ended.
type waitOutcome int

const (
	waitPlaced waitOutcome = iota
	waitLeft
	waitFailed
	waitExpired
)

var waitOutcomeNames = [...]string{waitPlaced: "placed", waitLeft: "left", waitFailed: "failed", waitExpired: "expired"}

// admitOptions configures an Admitter; see loader.Options.
type admitOptions struct {
	Timeout   time.Duration
	OnlyUnder string
	DryRun    bool
	Accounts  *nss.Cache
	Log       *slog.Logger
}

// Admitter places each process that the gate holds, and then lets it go on.
type Admitter struct {
	options       admitOptions
	kernel        *matcher.Objects
	mover         *mover.Mover
	scanner       *Scanner
	displacements *Watcher
	gate          *Gate
	ended         [len(waitOutcomeNames)]atomic.Uint64
}

// newAdmitter returns an Admitter that holds no exec until GuardPrograms.
func newAdmitter(k *matcher.Objects, m *mover.Mover, match *Scanner, displacements *Watcher, options admitOptions) *Admitter {
	a := &Admitter{options: options, kernel: k, mover: m, scanner: match, displacements: displacements}
	a.gate = newGate(a.admit, a.noteExpiry, options.Log)
	return a
}

// Close lets every exec go.
func (a *Admitter) Close() { a.gate.Close() }

// Features says how execs are held.
func (a *Admitter) Features() []probe.Feature { return a.gate.Features() }

// Outcomes counts the waits by how each ended.
func (a *Admitter) Outcomes() map[string]uint64 {
	counts := map[string]uint64{}
	for outcome, name := range waitOutcomeNames {
		counts[name] = a.ended[outcome].Load()
	}
	return counts
}

// GuardPrograms has the execs of the programs of rules with the wait option held.
func (a *Admitter) GuardPrograms(p *matcher.Plan) error {
	if a.options.DryRun {
		return nil
	}
	setup := Setup{Generation: p.Generation, Timeout: a.options.Timeout, OnlyUnder: a.options.OnlyUnder}
	for _, awaited := range p.Bound.Awaited() {
		program := Program{Path: awaited.Path, LastUID: ^uint32(0)}
		if awaited.Kind == rules.User {
			program.FirstUID, program.LastUID = awaited.First, awaited.Last
		}
		setup.Programs = append(setup.Programs, program)
	}
	return a.gate.Guard(setup)
}

func (a *Admitter) noteExpiry(exec Exec) {
	a.ended[waitExpired].Add(1)
	a.options.Log.Warn("a program was let run before it was placed, since its wait timed out", "pid", exec.PID, "uid", exec.UID, "program", exec.Path)
}

// admit places a process for the program that it is about to run. If no rule with the wait option
// is for its user, it returns the generation of which that is true.
func (a *Admitter) admit(ctx context.Context, exec Exec) (exemptIn uint32) {
	p := a.kernel.Plan()
	given, isExecing := matcher.ExecArgument(ctx, exec.TID)
	running, err := matcher.InspectStartedAs(exec.TID, func() string { return given })
	if p == nil || err != nil || !isExecing {
		return 0
	}
	next := running.Process
	next.UID, next.GID, next.Mode, next.Executable = exec.UID, exec.GID, exec.Mode, exec.Executable
	if given == matcher.Unreadable {
		next.StartedAs = exec.Path
	}
	rule, match := p.Match(ctx, a.options.Accounts, exec.PID, &next)
	if rule == nil || !rule.Wait {
		if ctx.Err() == nil && next.Owner == 0 && !slices.ContainsFunc(p.Bound.Awaited(), func(awaited rules.Awaited) bool { return isFor(awaited, next) }) {
			return p.Generation
		}
		return 0
	}
	results, err := a.kernel.VisitTasks(classify.ClassifyScanModeSCAN_EXPECT, matcher.ScanRequest{Pid: uint32(exec.PID), Match: match})
	if err != nil || len(results) == 0 {
		return 0
	}
	outcome, failures := waitPlaced, a.mover.Failures()
	switch results[0].Outcome {
	case classify.ClassifyOutcomeOUTCOME_TRY_AGAIN:
		// The rules are just being replaced.
		proc.Sleep(ctx, time.Millisecond)
		return a.admit(ctx, exec)
	case classify.ClassifyOutcomeOUTCOME_LOST:
		outcome = waitFailed
	case classify.ClassifyOutcomeOUTCOME_STICKY, classify.ClassifyOutcomeOUTCOME_LEFT:
		outcome = waitLeft
	case classify.ClassifyOutcomeOUTCOME_QUEUED:
		defer time.AfterFunc(execTakesAtMost, func() { a.undoIfExecFailed(p, rule, results[0], exec.TID, running) })
	}
	if !a.awaitMove(ctx, uint32(exec.PID)) {
		return 0
	}
	if results[0].Outcome == classify.ClassifyOutcomeOUTCOME_QUEUED {
		if now, err := cgroupfs.CgroupsOf(exec.PID); err == nil {
			running := matcher.Running{PID: exec.PID, RealUID: match.Uid, InHierarchy: now}
			if _, isAway, _ := a.displacements.AwayFrom(p, rule, &match, running); isAway && a.mover.Failures() != failures {
				outcome = waitFailed
			} else if isAway {
				outcome = waitLeft
			}
		}
	}
	a.ended[outcome].Add(1)
	return 0
}

func isFor(awaited rules.Awaited, subject rules.Process) bool {
	has := func(id uint32) bool { return awaited.First <= id && id <= awaited.Last }
	switch awaited.Kind {
	case rules.User:
		return has(subject.UID)
	case rules.Group:
		return has(subject.GID) || slices.ContainsFunc(subject.Groups, has)
	}
	return true
}

// awaitMove reports whether the process has no move pending, before ctx ends.
func (a *Admitter) awaitMove(ctx context.Context, pid uint32) bool {
	for pause := 50 * time.Microsecond; ctx.Err() == nil; pause = min(2*pause, 4*time.Millisecond) {
		if !a.kernel.HasPendingMove(pid) {
			return true
		}
		if a.mover.Wait() != nil {
			return false
		}
		if pause > 50*time.Microsecond {
			proc.Sleep(ctx, pause)
		}
	}
	return false
}

// undoIfExecFailed puts a process back that still runs its old program.
func (a *Admitter) undoIfExecFailed(p *matcher.Plan, rule *matcher.Rule, before matcher.Listed, thread int, was matcher.Running) {
	if unix.Kill(int(before.Pid), 0) != nil {
		return
	}
	now, err := a.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{Pid: before.Pid})
	if err != nil || len(now) == 0 || now[0].StartNs != before.StartNs || now[0].ExecId != before.ExecId {
		return
	}
	if fields := matcher.CurrentCall(thread); len(fields) > 0 && matcher.ExecArgumentAt(fields[0]) > 0 {
		time.AfterFunc(execTakesAtMost, func() { a.undoIfExecFailed(p, rule, before, thread, was) })
		return
	}
	if known, _ := a.kernel.RecordOf(before.Pid); known.Sticky == 0 && known.Taken == 0 && a.scanner.Stick(int(before.Pid), classify.ClassifyStickySTICKY_NO) == nil {
		for _, target := range rule.Resolved {
			_ = p.Mounts[target.Slot].Admit(was.InHierarchy[p.Mounts[target.Slot].ID], int(before.Pid))
		}
	}
}
