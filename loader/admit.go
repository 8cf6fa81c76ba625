package loader

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/gate"
	"corral/loader/matcher"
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

// waitOutcomes counts the waits by how each ended.
func (c *Classifier) waitOutcomes() map[string]uint64 {
	counts := map[string]uint64{}
	for outcome, name := range waitOutcomeNames {
		counts[name] = c.waits[outcome].Load()
	}
	return counts
}

// guardPrograms has the execs of the programs of rules with the wait option held.
func (c *Classifier) guardPrograms(p *matcher.Plan) error {
	if c.options.DryRun {
		return nil
	}
	setup := gate.Setup{Generation: p.Generation, Timeout: cmp.Or(c.options.WaitTimeout, DefaultWaitTimeout), OnlyUnder: c.options.OnlyUnder, AsksInContainers: true}
	for _, awaited := range p.Bound.Awaited() {
		program := gate.Program{Path: awaited.Path, LastUID: ^uint32(0)}
		if awaited.Kind == rules.User {
			program.FirstUID, program.LastUID = awaited.First, awaited.Last
		}
		setup.Programs = append(setup.Programs, program)
	}
	if err := c.gate.Guard(setup); err != nil {
		return fmt.Errorf("the wait option cannot be upheld: %w", err)
	}
	return nil
}

// waitFeatures says whether every program is held.
func (c *Classifier) waitFeatures() []probe.Feature {
	cause, isInUse := c.gate.Unguarded()
	if !isInUse {
		return nil
	}
	f := probe.Feature{Name: "exec_wait", Detail: "the programs of rules with the wait option run only once they are placed"}
	if cause != "" {
		f.Degraded, f.Detail, f.Remedy = true, "a program may run before it is placed: "+cause, "correct that, or take the wait option off its rule"
	}
	return []probe.Feature{f}
}

func (c *Classifier) noteExpiry(exec gate.Exec) {
	c.waits[waitExpired].Add(1)
	c.options.Log.Warn("a program was let run before it was placed, since its wait timed out", "pid", exec.PID, "uid", exec.UID, "program", exec.Path)
}

// admit places a process for the program that it is about to run. If no rule with the wait option
// is for its user, it returns the generation of which that is true.
func (c *Classifier) admit(ctx context.Context, exec gate.Exec) (exemptIn uint32) {
	p := c.kernel.Plan()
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
	rule, match := p.Match(ctx, c.options.Accounts, exec.PID, &next)
	if rule == nil || !rule.Wait {
		if ctx.Err() == nil && next.Owner == 0 && !slices.ContainsFunc(p.Bound.Awaited(), func(awaited rules.Awaited) bool { return isFor(awaited, next) }) {
			return p.Generation
		}
		return 0
	}
	results, err := c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_EXPECT, matcher.ScanRequest{Pid: uint32(exec.PID), Match: match})
	if err != nil || len(results) == 0 {
		return 0
	}
	outcome, failures := waitPlaced, c.mover.Failures()
	switch results[0].Outcome {
	case classify.ClassifyOutcomeOUTCOME_TRY_AGAIN:
		// The rules are just being replaced.
		proc.Sleep(ctx, time.Millisecond)
		return c.admit(ctx, exec)
	case classify.ClassifyOutcomeOUTCOME_LOST:
		outcome = waitFailed
	case classify.ClassifyOutcomeOUTCOME_STICKY, classify.ClassifyOutcomeOUTCOME_LEFT:
		outcome = waitLeft
	case classify.ClassifyOutcomeOUTCOME_QUEUED:
		defer time.AfterFunc(execTakesAtMost, func() { c.undoIfExecFailed(p, rule, results[0], exec.TID, running) })
	}
	if !c.awaitMove(ctx, uint32(exec.PID)) {
		return 0
	}
	if results[0].Outcome == classify.ClassifyOutcomeOUTCOME_QUEUED {
		if now, err := cgroupfs.CgroupsOf(exec.PID); err == nil {
			running := matcher.Running{PID: exec.PID, RealUID: match.Uid, InHierarchy: now}
			if _, isAway, _ := c.awayFrom(p, rule, &match, running); isAway && c.mover.Failures() != failures {
				outcome = waitFailed
			} else if isAway {
				outcome = waitLeft
			}
		}
	}
	c.waits[outcome].Add(1)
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
func (c *Classifier) awaitMove(ctx context.Context, pid uint32) bool {
	for pause := 50 * time.Microsecond; ctx.Err() == nil; pause = min(2*pause, 4*time.Millisecond) {
		if !c.kernel.HasPendingMove(pid) {
			return true
		}
		if c.mover.Wait() != nil {
			return false
		}
		if pause > 50*time.Microsecond {
			proc.Sleep(ctx, pause)
		}
	}
	return false
}

// undoIfExecFailed puts a process back that still runs its old program.
func (c *Classifier) undoIfExecFailed(p *matcher.Plan, rule *matcher.Rule, before matcher.Listed, thread int, was matcher.Running) {
	if unix.Kill(int(before.Pid), 0) != nil {
		return
	}
	now, err := c.kernel.VisitTasks(classify.ClassifyScanModeSCAN_LIST, matcher.ScanRequest{Pid: before.Pid})
	if err != nil || len(now) == 0 || now[0].StartNs != before.StartNs || now[0].ExecId != before.ExecId {
		return
	}
	if fields := matcher.CurrentCall(thread); len(fields) > 0 && matcher.ExecArgumentAt(fields[0]) > 0 {
		time.AfterFunc(execTakesAtMost, func() { c.undoIfExecFailed(p, rule, before, thread, was) })
		return
	}
	if known, _ := c.kernel.RecordOf(before.Pid); known.Sticky == 0 && known.Taken == 0 && c.Stick(int(before.Pid), NotSticky) == nil {
		for _, target := range rule.Resolved {
			_ = p.Mounts[target.Slot].Admit(was.InHierarchy[p.Mounts[target.Slot].ID], int(before.Pid))
		}
	}
}
