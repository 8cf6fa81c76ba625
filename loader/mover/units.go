package mover

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/loader/matcher"
	"corral/loader/systemd"
)

// unitAnswer is whether one user's processes may leave one cgroup of a unit for one destination.
type unitAnswer struct {
	unit              string
	stays, hasSandbox bool
	// asker is the decision that the question was about.
	asker     matcher.PendingKey
	overturns func(pid int) bool
	// run is set if the answer holds for that run of the service alone. The kernel cannot check that.
	run *string
	// waiting is nil once the answer has come.
	waiting []matcher.PendingKey
}

// clearanceFor returns mayLeave, mustStay, or undecided if the decision has to wait; it then comes back.
// carries means that where the process goes depends on where it is from.
func (m *Mover) clearanceFor(p *matcher.Plan, from *location, rule *matcher.Rule, match *matcher.Match) (_ clearance, carries bool) {
	d := departure{rule: rule, uid: match.Uid, from: from, decision: &m.decision, unified: p.UnifiedBit(), age: m.age()}
	d.hasRealUID = func() bool { return systemd.IsOnlyUser(int(m.key.Pid), match.Uid) }
	switch found := d.clearance(); found {
	case askUnit:
		return m.clearanceOfUnit(p, from, rule, match)
	case awaitIDs:
		m.options.Units.Expect(match.Uid)
		m.doLater(time.Millisecond+d.age, m.key)
		return undecided, false
	case stayForLogin:
		m.options.Units.Expect(match.Uid)
		return mustStay, false
	default:
		return found, false
	}
}

func (m *Mover) clearanceOfUnit(p *matcher.Plan, from *location, rule *matcher.Rule, match *matcher.Match) (_ clearance, carries bool) {
	key := matcher.MayLeaveKey{CgroupId: m.decision.Position.CgroupIds[p.Unified], Generation: p.Generation, Destination: rule.Candidate.Destination, Uid: uint64(match.Uid)}
	v := m.answers[key]
	if v == nil || v.run != nil && *v.run != systemd.RunOf(v.unit) || m.mayOverturn(v) {
		v = m.ask(p, key, from.place, rule, *match)
	}
	switch {
	case v.waiting != nil:
		if len(v.waiting) < maxWaiting {
			v.waiting = append(v.waiting, m.key)
		}
		m.hold(rule)
		return undecided, false
	case v.stays:
		return mustStay, false
	}
	if p.Systemd.InUnit(from.place) {
		m.noteHome(key.CgroupId)
	}
	return mayLeave, v.hasSandbox || rule.UsesSlice()
}

// mayOverturn is for the decisions that may_leave_unit in the kernel leaves to the daemon.
func (m *Mover) mayOverturn(v *unitAnswer) bool {
	return v.overturns != nil && v.asker != m.key && m.decision.Cause != classify.ClassifyCauseCAUSE_SCAN && v.overturns(int(m.key.Pid))
}

func (m *Mover) ask(p *matcher.Plan, key matcher.MayLeaveKey, at systemd.Place, rule *matcher.Rule, match matcher.Match) *unitAnswer {
	if len(m.answers) >= maxLocations {
		m.dropAnswers(func(v *unitAnswer) bool { return v.waiting == nil })
	}
	if m.answers[key] != nil {
		_ = m.kernel.Table(classify.ClassifyMapMayLeave).Delete(&key)
	}
	v := &unitAnswer{unit: at.Unit, asker: m.key, waiting: []matcher.PendingKey{}}
	m.answers[key] = v
	// The kernel decides before /proc shows the new ids or program.
	takes := func(pid int) bool { return pid == int(v.asker.Pid) || p.Takes(m.ctx, m.options.Accounts, rule, pid) }
	question := systemd.Question{Place: at, Rule: rule.Rule, UID: match.Uid, Takes: takes}
	if p.Systemd.IsPlain(question) {
		decided, err := m.options.Units.Ask(question, key.CgroupId, "", "")
		m.takeAnswer(key, v, decided, err)
		return v
	}
	go func() {
		target := rule.Resolved[slices.IndexFunc(rule.Resolved, func(t matcher.Target) bool { return t.Slot == p.Unified })]
		destination := ""
		if !rule.UsesSlice() {
			destination = m.options.Leave.Expand(target.Destination, rule.Values(m.ctx, m.options.Accounts, &match))
		}
		run := systemd.RunOf(at.Unit)
		decided, err := m.options.Units.Ask(question, key.CgroupId, target.Destination.Pattern(), destination)
		m.Do(func() {
			if decided.ForThisRun {
				v.run = &run
			}
			m.takeAnswer(key, v, decided, err)
		})
	}()
	return v
}

// takeAnswer has the waiting decisions ask again if the unit has changed meanwhile.
func (m *Mover) takeAnswer(key matcher.MayLeaveKey, v *unitAnswer, decided systemd.Answer, err error) {
	if err != nil && m.ctx.Err() == nil && !errors.Is(err, fs.ErrNotExist) {
		m.reports.Warn("cannot learn whether a process may leave its unit, so it stays", "unit", v.unit, "error", err)
	}
	waiting := v.waiting
	v.stays, v.hasSandbox, v.overturns, v.waiting = decided.Stays != "" || err != nil, decided.HasSandbox, decided.Overturns, nil
	// An express thread knows nothing of sandboxes.
	if m.answers[key] == v && v.run == nil && (v.stays || !v.hasSandbox) {
		// The map evicts instead of filling up, and a missing entry only costs a wake-up.
		_ = m.kernel.Table(classify.ClassifyMapMayLeave).Put(&key, &classify.ClassifyMayLeave{Stays: v.stays, ForHelpers: v.overturns != nil})
	}
	m.handleAll(waiting)
}

// ForgetUnit drops the answers on a unit, or with "" on all, and then calls done on the mover's thread.
func (m *Mover) ForgetUnit(unit string, done func()) {
	m.Do(func() {
		m.dropAnswers(func(v *unitAnswer) bool { return v.unit == unit || unit == "" })
		done()
	})
}

func (m *Mover) dropAnswers(stale func(*unitAnswer) bool) {
	for key, v := range m.answers {
		if stale(v) {
			delete(m.answers, key)
			_ = m.kernel.Table(classify.ClassifyMapMayLeave).Delete(&key)
		}
	}
}

// noteHome comes before the move, so that no child is born elsewhere without one.
func (m *Mover) noteHome(cgroupID uint64) {
	if m.options.DryRun {
		return
	}
	home := classify.ClassifyHome{CgroupId: cgroupID, LeftNs: m.key.SeenNs}
	if err := m.kernel.SetHome(uint32(m.key.Pid), home); err != nil {
		m.reports.Warn("cannot record a process's unit, so it will outlive that", "pid", m.key.Pid, "error", err)
	}
	// If it has exited, nothing else would drop the entry.
	if !m.isPending() && unix.Kill(int(m.key.Pid), 0) == unix.ESRCH {
		_ = m.kernel.Table(classify.ClassifyMapHomes).Delete(uint32(m.key.Pid))
	}
}
