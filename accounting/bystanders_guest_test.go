//go:build guest

package accounting

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"

	"corral/accounting/events"
	"corral/bpf/account"
	"corral/internal/guest"
	"corral/rules/rctl"
)

//guest:also races
func TestARefusedRequestCountsAgainstNobody(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	n := newTenant()
	greedy := n.start(t)
	modest := tenant{uid: n.uid + 1}.start(t)
	rule := parse(t, "%v:vmemoryuse:deny=10g", n.subject(rctl.LoginClass))
	r.set(t, rule)
	greedy.must(t, "persist", 1, guest.Deadline.Milliseconds())
	greedy.begin(t, "reserve", 1, 16<<30)
	r.waitMatch(t, rule, greedy.uid)
	for range 5 {
		modest.must(t, "reserve", 200, 4*kib)
		modest.must(t, "fork", 2, 0)
		modest.must(t, "release", 1, 0)
	}
}

//guest:also newest
func TestOnlyLockingCountsAsLockedMemory(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	w, privileged := newTenant().start(t), startRoot(t)
	w.must(t, "data", 1, 16*mib)
	r.set(t, parse(t, "user:%d:memorylocked:sigusr1=4m", w.uid), parse(t, "%v:memorylocked:deny=4m", privileged.subject()))
	w.must(t, "ring", 3, 4)
	if w.signals(t) != 0 {
		t.Error("io_uring_setup was taken for locking")
	}
	privileged.expect(t, "lockall", 16*mib, 0, unix.ENOMEM)
	privileged.must(t, "ring", 1, 4)
}

//guest:only counted
func TestOnlyThoseWhoCauseARateAreSignalled(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	n := newTenant()
	hog, light := n.start(t), tenant{uid: n.uid + 1}.start(t)
	r.set(t, parse(t, "%v:pcpu:sigusr1=25", n.subject(rctl.LoginClass)))
	light.must(t, "pace", 1, 50_000)
	light.begin(t, "spin", 70, 1200)
	if hog.must(t, "spin", 1, 800_000); hog.signals(t) == 0 {
		t.Error("the hog was not signalled")
	}
	if done, _ := light.finish(t); done != 70 || light.signals(t) != 0 {
		t.Error("a light job was signalled with the hog")
	}
}

//guest:only counted
func TestALightProcessIsNotPausedWithTheHogs(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	hogs, shell := n.start(t), n.start(t)
	rule := parse(t, "user:%d:pcpu:deny=20", n.uid)
	hogs.gather(t, 4, "spin", 1000)
	r.set(t, rule)
	r.startCrowd(t, held{hogs, rule})
	shell.must(t, "pace", 1, 100_000)
	// It idles at first, as a shell does.
	for _, microseconds := range []int64{0, 0, 0, 2000, 2000, 2000} {
		if shell.must(t, "spin", 10, microseconds); shell.isInLeaf() {
			t.Fatal("it was paused")
		}
	}
}

func TestV2NoUserFillsAMapForOthers(t *testing.T) {
	tidy(t)
	r := ownRig(t, Options{Log: slog.New(slog.DiscardHandler), capacities: map[string]uint32{
		account.AccountMapProcesses: 128, account.AccountMapThreads: 256, account.AccountMapObjects: 128, account.AccountMapAccounts: 64,
	}})
	n := newTenant()
	filler := n.start(t)
	var rules []rctl.Rule
	other := newTenant()
	for _, resource := range []string{"maxproc", "nthr", "nmsgq", "pseudoterminals"} {
		rules = append(rules, parse(t, "user:%d:%s:deny=4", other.uid, resource))
	}
	r.set(t, rules...)
	for i := range 64 {
		filler.enter(t, fmt.Sprint(n.jail, "/", i))
	}
	filler.must(t, "queue", 200, 0)
	filler.must(t, "fork", 140, 0)
	filler.must(t, "thread", 160, 0)

	w := other.start(t)
	w.expect(t, "queue", 0, 4, unix.ENOSPC)
	w.expect(t, "pty", 0, 4, unix.EAGAIN)
	w.must(t, "thread", 1, 0)
	w.expect(t, "fork", 0, 2, unix.EAGAIN)
	r.waitUsage(t, other.subject(rctl.Jail), map[rctl.Resource]float64{rctl.MaxProc: 3, rctl.NThr: 4})
}

func TestAFloodOfEventsLeavesRoomForOthers(t *testing.T) {
	r, n, other := commonRig(t), newTenant(), newTenant()
	tidy(t)
	flooder, w := n.start(t), other.start(t)
	rule := parse(t, "user:%d:vmemoryuse:log=64m", other.uid)
	rules := []rctl.Rule{rule}
	for i := range 8 {
		rules = append(rules, parse(t, "user:%d:vmemoryuse:log=%dm", n.uid, 64+i))
	}
	pressure := parse(t, "user:%d:pcpu:deny=1", newTenant().uid)
	r.set(t, append(rules, pressure)...)

	// The reader of events stops at this lock.
	unlock := r.freezer.Stall()
	defer unlock()
	tenant{uid: pressure.Subject.ID}.start(t).must(t, "spin", 1, 50_000)
	for range 700 {
		flooder.begin(t, "reserve", 1, 128*mib)
		flooder.begin(t, "release", 1, 0)
	}
	for range 2 * 700 {
		if done, errno := flooder.finish(t); done != 1 {
			t.Fatal(errno)
		}
	}
	w.must(t, "reserve", 1, 128*mib)
	unlock()
	r.waitMatch(t, rule, w.uid)
	if reportedFailures = r.kernel.CountFailures(); reportedFailures["events_lost"] == 0 {
		t.Error("the flood did not fill the ring")
	}
}

// One user does whatever a seed says, at every limit, and another stays far below the same rules.
//
//guest:also newest-preempt
func TestRandomLoadAtTheLimitsHarmsNobodyElse(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	useDisk(t)
	var rules []rctl.Rule
	for _, limit := range []string{
		"maxproc:deny=12", "nthr:deny=24", "openfiles:deny=120", "vmemoryuse:deny=400m", "datasize:deny=300m", "memoryuse:deny=48m",
		"memoryuse:sigusr1=40m", "memorylocked:deny=4m", "nmsgq:deny=20", "nsem:deny=60", "nshm:deny=20", "shmsize:deny=40m",
		"pseudoterminals:deny=20", "pcpu:deny=60", "pcpu:sigusr1=50", "writebps:throttle=2m", "writebps:sigusr1=1m",
	} {
		rules = append(rules, parse(t, "%v:%s/user", n.subject(rctl.LoginClass), limit))
	}
	modest := tenant{n.uid + 1, n.jail}.start(t)
	r.set(t, rules...)
	steps := []struct {
		name        string
		count, size int64
	}{
		{"fork", 15, 0}, {"thread", 30, 0}, {"open", 150, 0}, {"pipe", 80, 0}, {"reserve", 3, 16 << 30}, {"data", 30, 16 * mib},
		{"touch", 8, 8 * mib}, {"share", 2, 16 * mib}, {"hog", 2, 60 * mib}, {"lock", 6, mib}, {"queue", 30, 0}, {"semaphores", 30, 3},
		{"segment", 30, 2 * mib}, {"pty", 30, 0}, {"spin", 5, 100_000}, {"append", 30, 64 * kib}, {"ring", 3, 4}, {"churn", 20, 0},
	}
	seed := uint64(len(guest.Machine()))
	random := rand.New(rand.NewPCG(seed, 15))
	modest.must(t, "pace", 1, 30_000)
	for round := range 5 {
		offenders := []*worker{n.start(t), n.start(t)}
		for range 12 {
			step := steps[random.IntN(len(steps))]
			offenders[random.IntN(2)].begin(t, step.name, 1+random.Int64N(step.count), 1+random.Int64N(step.size+1))
		}
		for _, step := range steps {
			if step.name != "spin" && step.name != "churn" {
				modest.must(t, step.name, 1, min(step.size, 64*kib))
			}
		}
		if modest.must(t, "release", 1, 0); modest.signals(t) != 0 || modest.isInLeaf() {
			t.Fatalf("seed %d, round %d: the bystander was signalled or paused", seed, round)
		}
		for _, w := range offenders {
			w.kill()
		}
	}
	if told := r.told(func(m events.Event) bool { return m.RUID == modest.uid }); len(told) > 0 {
		t.Errorf("the bystander matched %+v", told)
	}
	if len(r.told(func(m events.Event) bool { return m.RUID == n.uid })) == 0 {
		t.Error("the offender met no limit")
	}
}

// The kernel leaves the descriptors of a process that no rule covers for a pass to count.
func TestDescriptorsAreFollowedOnlyUnderARule(t *testing.T) {
	r, covered, other := commonRig(t), newTenant(), newTenant()
	tidy(t)
	r.set(t, parse(t, "user:%d:openfiles:deny=20", covered.uid))
	inAccount := func(uid uint32) int64 { return r.inAccount(uid).Openfiles }
	bystander := other.start(t)
	r.kernel.BetweenPasses(func() {
		before := inAccount(other.uid)
		if bystander.must(t, "open", 5, 0); inAccount(other.uid) != before {
			t.Error("a bystander's opens are counted as they happen")
		}
	})

	// What it holds is counted as it comes under the rule.
	arriving := startRoot(t)
	arriving.must(t, "open", 12, 0)
	arriving.become(t, covered.uid)
	if got := inAccount(covered.uid); got != 15 {
		t.Errorf("it brought %d descriptors", got)
	}
	arriving.expect(t, "open", 0, 5, unix.EMFILE)
}
