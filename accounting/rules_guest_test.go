//go:build guest

package accounting

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/plan"
	"corral/internal/guest"
	"corral/rules/rctl"
)

func (r *rig) waitProcessRules(t *testing.T, want ...rctl.Rule) {
	t.Helper()
	guest.Eventually(t, func() error {
		got, err := r.ProcessRules()
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("the process rules are %v, want %v", got, want)
		}
		return err
	})
}

//guest:quick v2
func TestProcessRulesAreClonedAtForkAndEndWithTheProcess(t *testing.T) {
	r := commonRig(t)
	w := tenant{uid: newTenant().uid}.start(t)
	w.must(t, "fork", 1, 0)
	r.set(t, parse(t, "process:%d:nthr:deny=9", w.pid))
	rule := parse(t, "process:%d:nthr:deny=3", w.pid)
	r.set(t, rule)
	w.must(t, "fork", 2, 0)
	children := w.children(t)
	first, second := rule.CloneFor(uint32(children[1].pid)), rule.CloneFor(uint32(children[2].pid))
	r.waitProcessRules(t, rule, first, second)
	w.expect(t, "thread", 0, 2, unix.EAGAIN)

	if removed, err := r.RemoveProcessRules(func(other rctl.Rule) bool { return other == rule }); removed != 1 || err != nil {
		t.Fatalf("removed %d: %v", removed, err)
	}
	r.waitProcessRules(t, first, second)
	w.must(t, "thread", 2, 0)
	w.must(t, "release", 1, 0)
	r.waitProcessRules(t)
}

//guest:quick v2
func TestRemovingARuleRestoresRlimits(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	before := n.start(t)
	own := unix.Rlimit{Cur: 700, Max: 900}
	guest.Must(t, unix.Prlimit(before.pid, unix.RLIMIT_NOFILE, &own, nil))
	r.set(t, parse(t, "user:%d:openfiles:deny=20/process", n.uid), parse(t, "jail:%s:openfiles:deny=10/process", n.jail))
	before.must(t, "fork", 1, 0)
	before.expect(t, "dup", 0, 7, unix.EMFILE)

	// One that arrives later is limited, and is let go when it leaves.
	late := startRoot(t)
	original := late.rlimit(t, unix.RLIMIT_NOFILE)
	late.enter(t, n.jail)
	late.waitRlimit(t, unix.RLIMIT_NOFILE, unix.Rlimit{Cur: 10, Max: 10})
	late.enter(t, "/")
	late.waitRlimit(t, unix.RLIMIT_NOFILE, original)
	late.become(t, n.uid)
	late.waitRlimit(t, unix.RLIMIT_NOFILE, unix.Rlimit{Cur: 20, Max: 20})

	r.set(t)
	for w, want := range map[*worker]unix.Rlimit{before: own, before.children(t)[0]: own, late: original} {
		if got := w.rlimit(t, unix.RLIMIT_NOFILE); got != want {
			t.Errorf("process %d is left with %+v, want %+v", w.pid, got, want)
		}
	}
}

func TestALimitBelowUsageTakesNothingAway(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w := n.start(t)
	w.must(t, "fork", 3, 0)
	w.must(t, "open", 10, 0)
	r.set(t, parse(t, "user:%d:maxproc:deny=2", n.uid), parse(t, "user:%d:openfiles:deny=8", n.uid))
	w.expect(t, "fork", 0, 0, unix.EAGAIN)
	w.expect(t, "open", 0, 0, unix.EMFILE)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 4, rctl.OpenFiles: 22})
	w.must(t, "release", 1, 0)
	w.expect(t, "fork", 0, 1, unix.EAGAIN)
	w.expect(t, "open", 0, 2, unix.EMFILE)
}

func TestANewRuleAppliesToWhatIsRunning(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	large, small := n.start(t), n.start(t)
	large.must(t, "touch", 1, 20*mib)
	shared := parse(t, "user:%d:memoryuse:log=10m", n.uid)
	r.set(t, shared, parse(t, "user:%d:memoryuse:sigusr1=10m/process", n.uid), parse(t, "user:%d:memoryuse:sigkill=10m", n.uid))
	large.waitSignals(t, 1)
	r.waitMatch(t, shared, n.uid)
	if small.signals(t) != 0 {
		t.Error("a process within its amount was signalled")
	}
}

func TestARuleThatComesBackStartsAfresh(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	useDisk(t)
	w := n.start(t)
	w.must(t, "thread", 2, 0)
	for crossings := range int64(2) {
		r.set(t, parse(t, "user:%d:nthr:sigusr1=2/process", n.uid))
		w.waitSignals(t, crossings+1)
		r.set(t)
	}

	// The first write leaves the longest debt that there is.
	throttle := parse(t, "user:%d:writebps:throttle=4k", n.uid)
	r.set(t, throttle)
	w.begin(t, "write", 1, mib)
	r.waitMatch(t, throttle, n.uid)
	r.set(t)
	if done, errno := w.finish(t); done != 1 {
		t.Fatalf("the write failed: %v", errno)
	}
	w.must(t, "spin", 1, 20000)
	share := parse(t, "user:%d:pcpu:deny=50", n.uid)
	r.set(t, throttle, share)
	started := time.Now()
	w.must(t, "write", 1, 4*kib)
	w.must(t, "spin", 1, 300000)
	if took := time.Since(started); took > 40*time.Second {
		t.Errorf("an old debt held the process for %v", took)
	}
}

//guest:only v1 races
func TestAPauseMayBeginWhileTheLastOneEnds(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w := n.startSpinning(t)
	for range 10 {
		r.set(t, parse(t, "user:%d:pcpu:deny=1", n.uid))
		w.waitPaused(t)
		r.set(t)
	}
	w.waitRunning(t)
}

//guest:also race-detector
//guest:quick v2
func TestARuleMayPrecedeItsJail(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	id := strings.Repeat("c0ffee42", 8)
	r.set(t, parse(t, "jail:/pool/*:nthr:deny=3"), parse(t, "jail:web:nthr:deny=3"), parse(t, "jail:%s:nthr:deny=3", id[:12]))
	for _, jail := range []string{"/pool/a", "/pool/b/nested", "/units/web.service", "/units/docker-" + id + ".scope"} {
		w := tenant{newTenant().uid, jail}.start(t)
		guest.Eventually(t, func() error {
			applied, err := r.applicable(w.subject())
			if err == nil && len(applied) != 1 {
				err = fmt.Errorf("the rules of %s are %v", jail, applied)
			}
			return err
		})
		w.expect(t, "thread", 0, 2, unix.EAGAIN)
	}
	tenant{newTenant().uid, "/units/website.service"}.start(t).must(t, "thread", 5, 0)
}

//guest:quick v2
func TestRulesThatCannotWorkAreRefusedWhole(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	kept := parse(t, "user:%d:nthr:deny=3", n.uid)
	r.set(t, kept)
	var crowd []rctl.Rule
	for amount := range plan.MaxLimits + 1 {
		crowd = append(crowd, parse(t, "user:%d:nthr:log=%d", n.uid, amount))
	}
	for want, rules := range map[string][]rctl.Rule{
		"beyond signals":     {parse(t, "user:%d:coredumpsize:sigterm=1", n.uid)},
		"cgroups deep":       {parse(t, "jail:/1/2/3/4/5/6/7/8:maxproc:deny=1")},
		"more than 16 rules": crowd,
	} {
		if err := r.SetRules(rules); !errors.As(err, new(*rctl.Error)) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: %v, want %q", rules[0], err, want)
		}
	}
	n.start(t).expect(t, "thread", 0, 2, unix.EAGAIN)

	for pid, want := range map[int]rctl.Reason{1: rctl.NotPermitted, os.Getpid(): rctl.NotPermitted, 2: rctl.NoSuchProcess, 4000000: rctl.NoSuchProcess} {
		if refusal, _ := errors.AsType[*rctl.Error](r.AddProcessRule(parse(t, "process:%d:wallclock:sigkill=0", pid))); refusal == nil || refusal.Reason != want {
			t.Errorf("a rule on process %d: %v, want %q", pid, refusal, want)
		}
	}
}

func TestARuleOnTheWholeMachineSparesRoot(t *testing.T) {
	r := commonRig(t)
	user := tenant{uid: newTenant().uid}.start(t)
	r.set(t, parse(t, "jail:0:maxproc:deny=0"), parse(t, "jail:0:openfiles:deny=0"))
	user.expect(t, "fork", 0, 0, unix.EAGAIN)
	root := startRoot(t)
	root.must(t, "fork", 1, 0)
	root.must(t, "open", 1, 0)
}

func TestV1ADryRunOnlyTells(t *testing.T) {
	tidy(t)
	pinDir := "/sys/fs/bpf/dry-run"
	r, n := ownRig(t, Options{DryRun: true, PinDir: pinDir}), newTenant()
	w := n.start(t)
	original := w.rlimit(t, unix.RLIMIT_NOFILE)
	var rules []rctl.Rule
	for _, limit := range []string{"maxproc:deny=1", "openfiles:deny=3", "nthr:sigkill=1", "memoryuse:deny=4m", "pcpu:deny=1"} {
		rules = append(rules, parse(t, "user:%d:%s", n.uid, limit))
	}
	r.set(t, rules...)
	for step, size := range map[string]int64{"fork": 0, "open": 0, "thread": 0, "touch": 4 * mib, "spin": 30000} {
		w.must(t, step, 3, size)
	}
	for _, rule := range rules {
		if !r.waitMatch(t, rule, n.uid)[0].DryRun {
			t.Errorf("%v was not told as a dry run", rule)
		}
	}
	if pins, _ := filepath.Glob(pinDir); len(pins) > 0 || w.isInLeaf() || w.rlimit(t, unix.RLIMIT_NOFILE) != original {
		t.Error("a dry run left a pin, a pause or an rlimit")
	}
}

func TestV2OnlyUnderSparesEveryoneElse(t *testing.T) {
	tidy(t)
	n := newTenant()
	inside, outside := n.start(t), tenant{uid: n.uid}.start(t)
	r := ownRig(t, Options{OnlyUnder: n.jail})
	original := outside.rlimit(t, unix.RLIMIT_NOFILE)
	r.set(t, parse(t, "user:%d:maxproc:deny=2", n.uid), parse(t, "user:%d:openfiles:deny=9/process", n.uid),
		parse(t, "user:%d:vmemoryuse:sigusr1=64m", n.uid), parse(t, "user:%d:pcpu:deny=20", n.uid))

	outside.must(t, "fork", 3, 0)
	outside.must(t, "reserve", 1, 128*mib)
	outside.must(t, "spin", 1, 200000)
	if outside.signals(t) != 0 || outside.isInLeaf() || outside.rlimit(t, unix.RLIMIT_NOFILE) != original {
		t.Error("a process outside was signalled, paused or given an rlimit")
	}
	if err := r.AddProcessRule(parse(t, "process:%d:nthr:deny=1", outside.pid)); err == nil {
		t.Error("a process outside was given a rule")
	}
	inside.expect(t, "fork", 0, 1, unix.EAGAIN)
	inside.must(t, "reserve", 1, 128*mib)
	inside.waitSignals(t, 1)

	outside.must(t, "thread", 2, 0)
	outside.enter(t, n.jail)
	outside.waitRlimit(t, unix.RLIMIT_NOFILE, unix.Rlimit{Cur: 9, Max: 9})
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 3, rctl.NThr: 5})
	inside.enter(t, "/")
	inside.waitRlimit(t, unix.RLIMIT_NOFILE, original)
	inside.must(t, "fork", 3, 0)
}

//guest:also race-detector
func TestRemovingARuleReleasesThePausedAndTheHooks(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	w := n.start(t)
	r.set(t, parse(t, "user:%d:pcpu:deny=1", n.uid))
	w.begin(t, "spin", forever, 1000)
	w.waitPaused(t)
	guest.WaitInCgroup(t, w.pid, "pids", map[bool]string{true: n.jail, false: fmt.Sprintf("%s/corral.pause.%s.%d", n.jail, r.freezer.Tag(), w.pid)}[guest.IsV1()])
	r.waitUsage(t, n.subject(rctl.Jail), map[rctl.Resource]float64{rctl.MaxProc: 1})

	r.set(t)
	if w.isInLeaf() {
		t.Error("still in its leaf")
	}
	w.waitRunning(t)
	guest.WaitInCgroup(t, w.pid, "pids", n.jail)
	if attached, needs := r.kernel.Inspect().Attached, needsOf(r.kernel.Plan()); attached != plan.PermanentHooks || needs != (periodicNeeds{}) {
		t.Errorf("without rules, the groups of hooks %b are attached and the timers are %+v", attached, needs)
	}
}
