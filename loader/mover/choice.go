package mover

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/loader/matcher"
	"corral/loader/systemd"
)

// The mover's choices. They touch neither the kernel nor the mover's state.

// isMoot reports whether a match moves nothing: its rule has gone with a reload, or someone else has
// since moved the process in every hierarchy that the rule places in.
func isMoot(rule *matcher.Rule, taken uint16) bool {
	return rule == nil || rule.Ignore || taken != 0 && rule.Candidate.Hierarchies&^taken == 0
}

// clearance is what a match may do on the unified tree.
type clearance int

const (
	undecided clearance = iota
	mayLeave
	mustStay
	// askUnit means that it depends on the unit that the process is in.
	askUnit
	// The real uid is not the user's. sshd takes a user's effective uid before it asks for a session,
	// which it would not get in the slice. So the process stays, or is looked at again in a moment.
	stayForLogin
	awaitIDs
)

// departure is a process that a rule would move.
type departure struct {
	rule     *matcher.Rule
	uid      uint32
	from     *location
	decision *matcher.Decision
	// unified is the v2 tree's bit, or 0.
	unified uint16
	// hasRealUID is asked only where it matters, since it reads /proc.
	hasRealUID func() bool
	age        time.Duration
}

func (d departure) clearance() clearance {
	switch slice := d.rule.UsesSlice(); {
	case d.rule.Candidate.Hierarchies&^d.decision.Taken&d.unified == 0:
		return mayLeave
	case slice && systemd.SuitsSlice(d.from.place.Cgroup, d.uid):
		return mustStay
	case slice && !d.hasRealUID():
		// The hook runs before the ids change.
		if d.decision.Cause == classify.ClassifyCauseCAUSE_CREDENTIALS && d.age < submitTakesAtMost {
			return awaitIDs
		}
		return stayForLogin
	case slice || d.from.InUnit:
		return askUnit
	}
	return mayLeave
}

// routes has an entry for each match of a process, the newest first.
type routes [len(matcher.Decision{}.Steps)]struct {
	// destination is nil if the match moves nothing.
	*destination
	// spared has the unified tree's bit if the process stays where it is there.
	spared uint16
}

// shares gives each hierarchy to the newest match that places in it, unless someone else has taken it.
func (r *routes) shares(taken uint16) (shares [len(routes{})]uint16) {
	for i, route := range r {
		if taken |= route.spared; route.destination != nil {
			shares[i] = route.rule.Candidate.Hierarchies &^ taken
			taken |= shares[i]
		}
	}
	return shares
}

// mustEnter reports whether a process has to be written to the group. If its decision supersedes
// another, that one's move may have landed after the position was read.
func (group *cgroup) mustEnter(decision *matcher.Decision, share uint16) bool {
	return share>>group.slot&1 != 0 && (decision.Position.CgroupIds[group.slot] != group.id || decision.Supersedes || group.err != nil)
}

// retry is what follows a write that failed.
type retry int

const (
	giveUp retry = iota
	retryNow
	retrySoon
	prepareAgain
)

const forkTakesAtMost = 100 * time.Millisecond

var errTaken = errors.New("someone else has just moved the process")

// retryAfter takes the age of the decision, and whether the destination was prepared a while ago.
func retryAfter(err error, cause classify.ClassifyCause, age time.Duration, stale bool) retry {
	switch {
	case errors.Is(err, errTaken):
		return retryNow
	case errors.Is(err, unix.ENODEV), (errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EOPNOTSUPP)) && stale:
		// The cgroup was removed, or has been given children.
		return prepareAgain
	case errors.Is(err, unix.EINVAL) && cause == classify.ClassifyCauseCAUSE_FORK && age < forkTakesAtMost:
		// Older kernels refuse to move a child that has not been woken yet.
		return retrySoon
	}
	return giveUp
}
