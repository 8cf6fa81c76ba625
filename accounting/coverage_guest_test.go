//go:build guest

package accounting

import (
	"testing"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/guest"
	"corral/rules/rctl"
)

// inAccount reads a user's account without the pass that would bring it up to date.
func (r *rig) inAccount(uid uint32) account.AccountUsage {
	user, _ := r.kernel.Account(plan.SubjectOf(rctl.User, uid))
	return user.Usage
}

//guest:also newest
func TestTheUncoveredWriteNoAccountAndAreCountedAllTheSame(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w := n.start(t)
	r.now(t, n.subject(rctl.User))
	r.kernel.BetweenPasses(func() {
		before := r.inAccount(n.uid)
		w.must(t, "fork", 2, 0)
		w.must(t, "touch", 2, mib)
		if w.must(t, "spin", 20, 1000); r.inAccount(n.uid) != before {
			t.Error("its account is written as it forks, maps and runs")
		}
	})
	for _, kind := range groupKinds {
		if got := r.now(t, n.subject(kind))[rctl.MaxProc]; got != 3 {
			t.Errorf("the %v has %v processes, want 3", kind, got)
		}
	}
}

func TestANewRuleCountsWhatWasLeftUncounted(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	for _, kind := range groupKinds {
		n := newTenant()
		w := n.start(t)
		w.must(t, "fork", 3, 0)
		r.set(t, parse(t, "%v:maxproc:deny=6", n.subject(kind)))
		w.expect(t, "fork", 0, 2, unix.EAGAIN)
		r.set(t)
	}
}

func TestARuleOnOneUserLeavesTheNextToBeCountedInTurn(t *testing.T) {
	r, first, second := commonRig(t), newTenant(), newTenant()
	tidy(t)
	workers := []*worker{first.start(t), second.start(t)}
	// With a rule of their own already, neither is new to the kernel, which would start a whole pass.
	rules := []rctl.Rule{parse(t, "user:%d:nshm:log=99", first.uid), parse(t, "user:%d:nshm:log=99", second.uid)}
	r.set(t, rules...)
	for _, w := range workers {
		w.must(t, "open", 20, 0)
	}
	for i, n := range []tenant{first, second} {
		rules = append(rules, parse(t, "user:%d:openfiles:log=10", n.uid))
		r.set(t, rules...)
		r.waitMatch(t, rules[len(rules)-1], n.uid)
		if got := r.inAccount(n.uid).Openfiles; got < 20 {
			t.Errorf("user %d has %d descriptors on record", i, got)
		}
	}
}

func TestMemoryThatWasFreedUnwatchedIsNotJudged(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	r.set(t, parse(t, "user:%d:memoryuse:sigusr1=30m", n.uid))
	resident, arriving := n.start(t), startRoot(t)
	arriving.must(t, "touch", 1, 60*mib)
	r.now(t, n.subject(rctl.User))
	arriving.must(t, "release", 1, 0)
	arriving.become(t, n.uid)
	if got := r.inAccount(n.uid).Memoryuse; got > 10*mib {
		t.Errorf("it brought %d bytes", got)
	}
	if resident.must(t, "touch", 1, 12*mib); resident.signals(t) != 0 {
		t.Error("a process within the amount was signalled")
	}
}

//guest:also newest arm64
func TestASmallProcessIsWatchedOnlyNearItsAmount(t *testing.T) {
	r, n := commonRig(t, rctl.MemoryUse, rctl.SwapUse), newTenant()
	tidy(t)
	r.set(t, parse(t, "user:%d:memoryuse:sigusr1=64m/process", n.uid))
	small, large := n.start(t), n.start(t)
	r.now(t, n.subject(rctl.User))
	r.kernel.BetweenPasses(func() {
		before := r.inAccount(n.uid).Memoryuse
		if small.must(t, "touch", 1, 8*mib); r.inAccount(n.uid).Memoryuse != before {
			t.Error("its account is written as it grows")
		}
	})
	for crossings := range int64(2) {
		large.must(t, "touch", 1, 58*mib)
		large.waitSignals(t, crossings)
		large.must(t, "release", 1, 0)
		large.must(t, "touch", 1, 70*mib)
		large.waitSignals(t, crossings+1)
		large.must(t, "release", 1, 0)
	}

	// A rule on the sum must count what the small one has taken unseen.
	large.kill()
	small.must(t, "touch", 1, 4*mib)
	r.set(t, parse(t, "user:%d:memoryuse:sigusr1=64m", n.uid))
	if got := r.inAccount(n.uid).Memoryuse; got < 12*mib {
		t.Errorf("the account has %d bytes", got)
	}
}

func TestMapsGrowWithTheRules(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	rules := []rctl.Rule{parse(t, "user:%d:maxproc:deny=1", n.uid)}
	r.set(t, rules...)
	w, capacity := n.start(t), r.kernel.Inspect().Maps.Limits.MaxEntries()
	w.expect(t, "fork", 0, 0, unix.EAGAIN)

	for uid := range capacity {
		rules = append(rules, parse(t, "user:%d:nthr:deny=1", 100000+uid))
	}
	r.set(t, rules...)
	w.expect(t, "fork", 0, 0, unix.EAGAIN)
	tenant{uid: 100000 + capacity - 1}.start(t).expect(t, "thread", 0, 0, unix.EAGAIN)
	snapshot, err := r.Snapshot()
	if guest.Must(t, err); snapshot.Limits[0].Matches != 2 {
		t.Errorf("two denials were counted as %+v", snapshot.Limits[0])
	}
}
