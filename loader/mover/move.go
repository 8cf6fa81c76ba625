package mover

import (
	"errors"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
)

var daemonPID = uint64(os.Getpid())

// handle finishes a decision, or arranges for it to come back. It does not allocate on the way
// to a destination that is already open.
func (m *Mover) handle(key matcher.PendingKey) {
	p := m.adoptPlan()
	m.key = key
	if p == nil || key.Pid == 0 || m.countExpressMove(p) {
		return
	}
	if !m.isPending() {
		m.counts.withdrawn.Add(1)
		m.release(key)
		return
	}
	switch {
	case key.Pid == daemonPID:
		// An earlier daemon's programs matched this one's exec.
	case (m.decision.Generation != p.Generation || isOpen(&m.decision)) && m.overtaken():
		if m.age() < submitTakesAtMost {
			m.doLater(submitTakesAtMost, key)
			return
		}
	case m.decision.Generation != p.Generation:
		m.settler.request(uint32(key.Pid))
		return
	case m.locate(p).Leave:
	default:
		var found routes
		if !m.route(p, &found) || !m.follow(p, &found) {
			return
		}
	}
	// An express thread may have begun the same move meanwhile.
	m.claimExpressMove(p)
	_ = m.pending.Delete(&m.key)
	// Or it may have begun just now, and leave a completion.
	m.express.claim(key.Pid, key.SeenNs)
	m.release(key)
}

func (m *Mover) isPending() bool { return m.pending.Lookup(&m.key, &m.decision) == nil }

const submitTakesAtMost = 100 * time.Millisecond

// overtaken reports whether the process's record names another decision. A scan and a hook that
// match one process at once issue two, and the kernel would never finish the one that it forgot.
func (m *Mover) overtaken() bool {
	known, found := m.kernel.RecordOf(uint32(m.key.Pid))
	return !found || known.SeenNs != m.key.SeenNs
}

func isOpen(p *matcher.Decision) bool {
	return slices.ContainsFunc(p.Steps[:], func(match matcher.Match) bool { return match.Open })
}

// route returns false if the decision has to wait.
func (m *Mover) route(p *matcher.Plan, found *routes) bool {
	ready := true
	for i := range m.decision.Steps {
		if match := &m.decision.Steps[i]; match.Open {
			m.supplyGroups(match.Uid)
			ready = false
		}
	}
	for i := 0; ready && i < len(found); i++ {
		match := &m.decision.Steps[i]
		rule := p.Rules[match.RuleId]
		if isMoot(rule, m.decision.Taken) {
			continue
		}
		from := m.locations[m.decision.Position]
		cleared, carries := m.clearanceFor(p, from, rule, match)
		switch cleared {
		case undecided:
			return false
		case mustStay:
			if found[i].spared = p.UnifiedBit(); rule.Candidate.Hierarchies == found[i].spared {
				continue
			}
		}
		key := destinationKey{DestinationKey: p.KeyFor(rule, match)}
		if carries {
			key.origin = m.decision.Position.CgroupIds[p.Unified]
		}
		found[i].destination = m.destinationFor(p, key, from.place, rule, match)
		if ready = found[i].destination != nil; !ready && carries {
			m.hold(rule)
		}
	}
	return ready
}

// supplyGroups has the kernel finish a match. If what it lacked was the meaning of the cgroups, it has that now.
func (m *Mover) supplyGroups(uid uint32) {
	pid := uint32(m.key.Pid)
	if m.cached.Groups.Empty() {
		m.settler.request(pid)
		return
	}
	if _, asked := m.usersAsked[uid]; asked {
		m.usersAsked[uid] = true
		return
	}
	m.usersAsked[uid] = false
	go func() {
		// A user whom NSS does not know is in no group.
		gids, _ := m.options.Accounts.GroupsOf(m.ctx, uid)
		m.Do(func() {
			if othersWait := m.usersAsked[uid]; othersWait {
				pid = 0
			}
			delete(m.usersAsked, uid)
			m.kernel.TeachMembership(m.adoptPlan(), uid, gids, m.reports)
			m.settler.request(pid)
		})
	}()
}

// follow returns false if the decision is to be tried again.
func (m *Mover) follow(p *matcher.Plan, found *routes) bool {
	for i, share := range found.shares(m.decision.Taken) {
		if d := found[i].destination; d != nil && !m.enter(p, d, &m.decision.Steps[i], share) {
			return false
		}
	}
	return true
}

func (m *Mover) enter(p *matcher.Plan, d *destination, match *matcher.Match, share uint16) (finished bool) {
	if len(d.groups) == 0 {
		m.fail(nil, match, failureUnmounted, "none of the rule's controllers is mounted")
		return true
	}
	moved, failed := false, false
	for i := range d.groups {
		group := &d.groups[i]
		elsewhere := m.decision.Position.CgroupIds[group.slot] != group.id
		if !group.mustEnter(&m.decision, share) {
			continue
		}
		if group.err != nil {
			m.fail(group, match, failureDestination, group.err.Error())
			failed = true
			continue
		}
		switch err := m.write(group); {
		case err == nil:
			moved = moved || elsewhere
		case errors.Is(err, unix.ESRCH), errors.Is(err, cgroupfs.ErrSuspended):
			m.counts.withdrawn.Add(1)
			return true
		case m.retries(d, err):
			return false
		default:
			m.fail(group, match, failureRefused, cgroupfs.ExplainMoveError(p.Mounts[group.slot], group.cgroup, err))
			failed = true
		}
	}
	if moved && m.yieldToOthers(p) {
		m.counts.withdrawn.Add(1)
	} else if moved && !failed {
		m.countPlacement(m.age())
		m.reportPlacement(d, match)
	} else if !failed {
		// The kernel did not know that the process was in place.
		m.teachDestination(d)
	}
	return true
}

func (m *Mover) write(group *cgroup) error {
	if m.options.DryRun {
		return nil
	}
	// A write on a cold lock waits milliseconds before the kernel looks the pid up, time enough for
	// it to be reused. So the wait is spent on a write that moves nothing, and the decision read again.
	taken := m.decision.Taken
	if m.warmer.beforeMove() && !m.isPending() {
		return unix.ESRCH
	} else if m.decision.Taken != taken {
		return errTaken
	}
	began := time.Now()
	move := group.procs.Move
	if group.slot == m.cached.Unified {
		move = group.procs.Place
	}
	err := move(int(m.key.Pid))
	m.counts.lockWait.Add(int64(time.Since(began)))
	return err
}

// yieldToOthers follows a move. Someone else's may have got the lock just before it, and is then
// made again. It reports whether there was one.
func (m *Mover) yieldToOthers(p *matcher.Plan) bool {
	known := m.decision.Taken
	if m.options.DryRun || !m.isPending() || m.decision.Taken == known {
		return false
	}
	for slot, mount := range p.Mounts {
		if (m.decision.Taken&^known)>>slot&1 == 0 {
			continue
		}
		if cgroup, err := mount.CgroupByID(m.decision.Position.CgroupIds[slot]); err == nil {
			_ = mount.Move(cgroup, int(m.key.Pid))
		}
	}
	return true
}

// retries arranges another attempt if the error may pass.
func (m *Mover) retries(d *destination, err error) bool {
	switch retryAfter(err, m.decision.Cause, m.age(), d.stale()) {
	case giveUp:
		return false
	case retrySoon:
		m.doLater(time.Millisecond, m.key)
	case prepareAgain:
		m.dropDestination(d)
		fallthrough
	case retryNow:
		m.doLater(0, m.key)
	}
	return true
}

// age is the time since the kernel's decision.
func (m *Mover) age() time.Duration { return time.Duration(matcher.Now() - m.key.SeenNs) }

func (m *Mover) countPlacement(latency time.Duration) {
	m.counts.placed[m.decision.Cause].Add(1)
	if m.decision.Cause != classify.ClassifyCauseCAUSE_SCAN {
		m.counts.observeLatency(latency)
	}
}

func (m *Mover) reportPlacement(d *destination, match *matcher.Match) {
	if m.reports.WantsPlacements() {
		m.reports.Send(m.report(&d.groups[0], match))
	}
}

func (m *Mover) fail(group *cgroup, match *matcher.Match, reason failure, cause string) {
	m.counts.failed[reason].Add(1)
	r := m.report(group, match)
	r.Cause = cause
	m.reports.Send(r)
}

func (m *Mover) report(group *cgroup, match *matcher.Match) matcher.Report {
	r := matcher.Report{At: time.Now(), PID: uint32(m.key.Pid), UID: match.Uid, Command: m.decision.Comm, Rule: m.cached.Rules[match.RuleId].Rule}
	if group != nil {
		r.Destination = group.cgroup
	}
	return r
}
