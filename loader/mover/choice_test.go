package mover

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
)

const unifiedBit = 1

func ruleFor(hierarchies uint16, slice bool) *matcher.Rule {
	rule := &matcher.Rule{Rule: &rules.Rule{}, Candidate: matcher.Candidate{Hierarchies: hierarchies}}
	if slice {
		rule.Candidate.Flags = uint8(classify.ClassifyRuleFlagRULE_SLICE)
	}
	return rule
}

func locationOf(cgroup string) *location {
	place := systemd.Locate(cgroup)
	return &location{matcher.CgroupFacts{InUnit: place.Unit != ""}, place}
}

const (
	plainGroup = "/batch"
	service    = "/system.slice/cron.service"
	ownSession = "/user.slice/user-1001.slice/session-3.scope"
	// Its name begins like that of the user's own slice.
	otherSession = "/user.slice/user-1001.slice.slice/session-4.scope"
)

func TestWhoMayLeaveOnTheUnifiedTree(t *testing.T) {
	const exec, setuid = classify.ClassifyCauseCAUSE_EXEC, classify.ClassifyCauseCAUSE_CREDENTIALS
	path, slice, onlyV1 := ruleFor(0b11, false), ruleFor(0b11, true), ruleFor(0b10, true)
	for name, c := range map[string]struct {
		rule  *matcher.Rule
		uid   uint32
		from  string
		real  bool
		cause classify.ClassifyCause
		age   time.Duration
		want  clearance
	}{
		"outside any unit":              {path, 1001, plainGroup, true, exec, 0, mayLeave},
		"in a service":                  {path, 1001, service, true, exec, 0, askUnit},
		"a path from the user's slice":  {path, 1001, ownSession, true, exec, 0, askUnit},
		"a path, whatever the real uid": {path, 1001, plainGroup, false, setuid, 0, mayLeave},
		"a rule for v1 alone":           {onlyV1, 1001, service, false, exec, 0, mayLeave},
		"already in the slice":          {slice, 1001, ownSession, true, exec, 0, mustStay},
		"in another slice":              {slice, 1001, otherSession, true, exec, 0, askUnit},
		"into the slice from no unit":   {slice, 1001, plainGroup, true, exec, 0, askUnit},
		"root, who opens sessions":      {slice, 0, service, true, exec, 0, mustStay},
		"a setuid program":              {slice, 1001, service, false, exec, 0, stayForLogin},
		"while the ids change":          {slice, 1001, service, false, setuid, time.Millisecond, awaitIDs},
		"sshd with an effective uid":    {slice, 1001, service, false, setuid, submitTakesAtMost, stayForLogin},
	} {
		d := departure{c.rule, c.uid, locationOf(c.from), &matcher.Decision{Cause: c.cause}, unifiedBit, func() bool { return c.real }, c.age}
		if got := d.clearance(); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}

func TestNoProcessLeavesAUnitUnasked(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	cgroups := []string{plainGroup, service, ownSession, otherSession}
	for range 10_000 {
		isReal := random.IntN(2) == 0
		d := departure{
			rule: ruleFor(uint16(random.IntN(8)), random.IntN(2) == 0), uid: 1001 * random.Uint32N(2), from: locationOf(cgroups[random.IntN(len(cgroups))]),
			decision: &matcher.Decision{Taken: uint16(random.IntN(8)), Cause: classify.ClassifyCause(1 + random.IntN(4))},
			unified:  unifiedBit, hasRealUID: func() bool { return isReal }, age: time.Duration(random.Int64N(int64(2 * submitTakesAtMost))),
		}
		moves := routes{{destination: &destination{rule: d.rule}}}
		leaves := d.clearance() == mayLeave && moves.shares(d.decision.Taken)[0]&unifiedBit != 0
		if leaves && (d.from.InUnit || d.rule.UsesSlice() && (d.uid == 0 || !isReal)) {
			t.Fatalf("%+v leaves %+v", d, d.from.place)
		}
		if d.age >= submitTakesAtMost && d.clearance() == awaitIDs {
			t.Fatalf("%+v waits for ever", d)
		}
	}
}

func randomRoutes(random *rand.Rand) (r routes) {
	for i := range r {
		hierarchies := uint16(random.Uint32() & random.Uint32())
		if random.IntN(3) == 0 {
			r[i].spared = hierarchies & unifiedBit
		}
		if hierarchies != r[i].spared && random.IntN(4) > 0 {
			r[i].destination = &destination{rule: ruleFor(hierarchies, false)}
		}
	}
	return r
}

// The mover writes each hierarchy at most once, where the rules would have moved the process at every exec.
func TestSharesEndWhereTheMatchesInTurnWould(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 10_000 {
		r, taken := randomRoutes(random), uint16(random.Uint32()&random.Uint32()&random.Uint32())
		shares := r.shares(taken)
		for slot := range 16 {
			var want, got []int
			for i, route := range slices.Backward(r[:]) {
				if route.spared>>slot&1 != 0 || taken>>slot&1 != 0 {
					want = nil
				} else if route.destination != nil && route.rule.Candidate.Hierarchies>>slot&1 != 0 {
					want = []int{i}
				}
				if shares[i]>>slot&1 != 0 {
					got = append(got, i)
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("with %016b taken, hierarchy %d goes to the matches %v, want %v; the shares are %016b", taken, slot, got, want, shares)
			}
		}
	}
}

func TestAnothersMoveOnlyTakesWritesAway(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 10_000 {
		r, taken, more := randomRoutes(random), uint16(random.Uint32()&random.Uint32()), uint16(1)<<random.IntN(16)
		before, after := r.shares(taken), r.shares(taken|more)
		for i, route := range r {
			if after[i] != before[i]&^more {
				t.Fatalf("taking %016b turns match %d's share from %016b to %016b", more, i, before[i], after[i])
			}
			if route.destination != nil && isMoot(route.rule, taken) && before[i] != 0 {
				t.Fatalf("match %d is passed over, with the share %016b", i, before[i])
			}
		}
	}
}

func TestWhichMatchesAreMoot(t *testing.T) {
	ignore := ruleFor(1, false)
	ignore.Ignore = true
	if !isMoot(nil, 0) || !isMoot(ignore, 0) || !isMoot(ruleFor(0b11, false), 0b11) || isMoot(ruleFor(0b11, false), 0b01) {
		t.Error("a rule that is gone, ignores, or is overruled everywhere is moot, and no other")
	}
	if isMoot(ruleFor(0, false), 0) {
		t.Error("a rule without a mounted controller must be reported, not passed over")
	}
}

func TestOnlyWhatMayBeElsewhereIsWritten(t *testing.T) {
	for name, c := range map[string]struct {
		group      cgroup
		supersedes bool
		want       bool
	}{
		"elsewhere":                     {cgroup{slot: 1, id: 8}, false, true},
		"in place":                      {cgroup{slot: 1, id: 7}, false, false},
		"an earlier move may yet land":  {cgroup{slot: 1, id: 7}, true, true},
		"broken, which is reported":     {cgroup{slot: 1, id: 7, err: unix.ENOENT}, false, true},
		"another match's or taken slot": {cgroup{slot: 0, id: 8}, true, false},
	} {
		decision := matcher.Decision{Supersedes: c.supersedes}
		decision.Position.CgroupIds[1] = 7
		if got := c.group.mustEnter(&decision, 0b10); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestOnlyErrorsThatMayPassAreRetried(t *testing.T) {
	const exec, fork = classify.ClassifyCauseCAUSE_EXEC, classify.ClassifyCauseCAUSE_FORK
	for _, c := range []struct {
		err   error
		cause classify.ClassifyCause
		age   time.Duration
		stale bool
		want  retry
	}{
		{errTaken, exec, 0, false, retryNow},
		{unix.ENODEV, exec, 0, false, prepareAgain},
		{unix.EBUSY, exec, 0, true, prepareAgain},
		{unix.EOPNOTSUPP, exec, 0, true, prepareAgain},
		// Preparing again at once would spin.
		{unix.EBUSY, exec, 0, false, giveUp},
		{unix.EOPNOTSUPP, exec, 0, false, giveUp},
		{unix.EINVAL, fork, 0, false, retrySoon},
		{unix.EINVAL, fork, forkTakesAtMost, true, giveUp},
		{unix.EINVAL, exec, 0, true, giveUp},
		{unix.ENOSPC, fork, 0, true, giveUp},
	} {
		if got := retryAfter(c.err, c.cause, c.age, c.stale); got != c.want {
			t.Errorf("%+v: %d", c, got)
		}
	}
}
