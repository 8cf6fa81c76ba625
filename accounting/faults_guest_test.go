//go:build guest

package accounting

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/hook"
	"corral/bpf/account"
	"corral/internal/guest"
	"corral/rules/rctl"
)

// pinnedRig returns how to open engines on one set of pins, which are removed when the test ends.
func pinnedRig(t *testing.T) (pinDir string, open func() *rig) {
	pinDir = "/sys/fs/bpf/" + t.Name()
	t.Cleanup(func() { guest.Must(t, errors.Join(unpin(pinDir), os.RemoveAll(pinDir))) })
	return pinDir, func() *rig { return ownRig(t, Options{PinDir: pinDir}) }
}

func TestV1PinsCarryEnforcementFromOneEngineToTheNext(t *testing.T) {
	tidy(t)
	pinDir, open := pinnedRig(t)
	full, busy, early := newTenant(), newTenant(), newTenant()

	// Objects from before the first start, some in a namespace of their own.
	maker, boxed := early.start(t), startRoot(t)
	boxed.enter(t, early.jail+"/box")
	boxed.must(t, "unshare", 1, 0)
	boxed.become(t, early.uid)
	for _, w := range []*worker{maker, boxed} {
		w.must(t, "send", 2, 50)
		w.must(t, "semaphores", 1, 5)
		w.must(t, "segment", 1, mib)
		w.must(t, "pty", 1, 0)
	}

	r := open()
	r.waitUsage(t, early.subject(rctl.User), map[rctl.Resource]float64{
		rctl.NMsgq: 2, rctl.MsgqQueued: 4, rctl.MsgqSize: 200, rctl.NSem: 10, rctl.NShm: 2, rctl.ShmSize: 2 * mib, rctl.PseudoTerminals: 2,
	})
	r.waitUsage(t, rctl.Subject{Kind: rctl.Jail, Name: early.jail + "/box"}, map[rctl.Resource]float64{rctl.NMsgq: 1, rctl.NSem: 5, rctl.NShm: 1})

	prisoner, churner, limited := full.start(t), busy.start(t), newTenant().start(t)
	original := limited.rlimit(t, unix.RLIMIT_CORE)
	rules := []rctl.Rule{parse(t, "%v:maxproc:deny=3", full.subject(rctl.LoginClass)), parse(t, "user:%d:maxproc:deny=2", busy.uid)}
	processRule := parse(t, "process:%d:coredumpsize:deny=4096", limited.pid)
	r.set(t, append(rules, processRule)...)
	prisoner.expect(t, "fork", 0, 2, unix.EAGAIN)
	prisoner.must(t, "spin", 1, 100000)
	spent := r.now(t, full.subject(rctl.User))[rctl.CPUTime]

	// A gap would let the prisoner fork. Counting twice would deny the churner its one child.
	stop := make(chan struct{})
	var pressing sync.WaitGroup
	pressing.Go(func() {
		for {
			select {
			case <-stop:
				return
			case <-time.After(5 * time.Millisecond):
			}
			if done, _ := prisoner.do(t, "fork", 1, 0); done != 0 {
				t.Error("a fork got past the rule")
			}
			if done, errno := churner.do(t, "hog", 1, 4096); done != 1 {
				t.Errorf("a fork within the rule failed: %v", errno)
			}
		}
	})
	stopPressing := sync.OnceFunc(func() { close(stop); pressing.Wait() })
	defer stopPressing()
	restart := func() {
		r.stop()
		r = open()
		r.set(t, rules...)
	}

	r.stop()
	boxed.kill()
	limited.must(t, "fork", 1, 0)
	assignment := limited.children(t)[0]
	restart()
	if got := r.now(t, full.subject(rctl.User))[rctl.CPUTime]; got < spent || len(r.kernel.Inspect().Rebuilt) > 0 {
		t.Errorf("after a restart, cputime went from %v to %v, and %v were rebuilt", spent, got, r.kernel.Inspect().Rebuilt)
	}
	r.waitUsage(t, early.subject(rctl.User), map[rctl.Resource]float64{rctl.NMsgq: 1, rctl.NSem: 5, rctl.NShm: 1, rctl.PseudoTerminals: 1})

	// As after an upgrade that changed struct process, while NSS hangs.
	answers := make(chan struct{})
	stalls.Store(full.uid, answers)
	stalls.Store(full.subject(rctl.LoginClass).Name, answers)
	defer close(answers)
	layout := filepath.Join(pinDir, "account/layout", account.AccountMapProcesses)
	guest.Must(t, errors.Join(os.Remove(layout), os.Symlink("another", layout)))
	restart()
	if len(r.kernel.Inspect().Rebuilt) == 0 {
		t.Error("nothing was rebuilt")
	}
	stopPressing()
	r.waitUsage(t, full.subject(rctl.LoginClass), map[rctl.Resource]float64{rctl.MaxProc: 3})
	r.waitUsage(t, busy.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 1})
	r.waitProcessRules(t, processRule, processRule.CloneFor(uint32(assignment.pid)))
	r.waitConsistent(t)

	r.stop()
	guest.Must(t, unpin(pinDir))
	if left, _ := filepath.Glob(pinDir + "/*"); len(left) > 0 {
		t.Errorf("Unload left %v", left)
	}
	for _, w := range []*worker{limited, assignment} {
		w.waitRlimit(t, unix.RLIMIT_CORE, original)
	}
	guest.Eventually(t, func() error {
		if done, errno := prisoner.do(t, "fork", 1, 0); done == 0 {
			return errno
		}
		return nil
	})
}

// logBuffer is a log that a test can read while it is written.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(line)
}

func (b *logBuffer) waitFor(t *testing.T, want string) {
	t.Helper()
	guest.Eventually(t, func() error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if !strings.Contains(b.text.String(), want) {
			return fmt.Errorf("no %q in the log:\n%s", want, b.text.String())
		}
		return nil
	})
}

func TestV1FullMapsLetNobodyPastAndDenyNoBystander(t *testing.T) {
	tidy(t)
	var log logBuffer
	r := ownRig(t, Options{Log: slog.New(slog.NewTextHandler(&log, nil)), capacities: map[string]uint32{
		account.AccountMapProcesses: 40, account.AccountMapThreads: 80, account.AccountMapObjects: 60, account.AccountMapAccounts: 12,
	}})
	n := tenant{uid: newTenant().uid}
	offender, filler := n.start(t), tenant{uid: newTenant().uid}.start(t)
	latecomer := newTenant().uid
	r.set(t, parse(t, "user:%d:maxproc:deny=5", n.uid), parse(t, "user:%d:nthr:deny=9", n.uid), parse(t, "user:%d:nmsgq:deny=2", n.uid),
		parse(t, "user:%d:maxproc:deny=3", latecomer))
	atMost := func(w *worker, step string, most int64) {
		t.Helper()
		if done, errno := w.do(t, step, 20, 0); done > most || errno == 0 {
			t.Errorf("%s worked %d times, want at most %d", step, done, most)
		}
	}

	filler.must(t, "queue", 70, 0)
	offender.must(t, "hog", 2, kib)
	guest.MustRun(t, "ipcrm", "--all")

	filler.must(t, "fork", 45, 0)
	// A child without an entry is still counted, by its reservation.
	if count := offender.bomb(t); count != 5 {
		t.Errorf("a bomb has %d processes", count)
	}
	filler.must(t, "thread", 80, 0)
	atMost(offender, "thread", 4)
	filler.must(t, "queue", 70, 0)
	atMost(offender, "queue", 2)
	filler.must(t, "fork", 3, 0)
	for _, kind := range []string{"processes_full", "threads_full", "objects_full"} {
		log.waitFor(t, kind)
	}

	filler.kill()
	guest.MustRun(t, "ipcrm", "--all")
	r.waitConsistent(t)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 5})
	for range 12 {
		tenant{uid: newTenant().uid}.start(t).must(t, "fork", 1, 0)
	}
	atMost(tenant{uid: latecomer}.start(t), "fork", 2)
	log.waitFor(t, "accounts_full")
}

func TestAReusedPidInheritsNothing(t *testing.T) {
	r, n := commonRig(t), tenant{uid: newTenant().uid}
	w := n.start(t)
	w.must(t, "fork", 1, 0)
	var pid int
	var old *hook.Sample
	// A new thread of this test can take the pid for good, so each try has its own.
	guest.Eventually(t, func() (err error) {
		pid = w.children(t)[0].pid
		r.set(t, parse(t, "process:%d:pcpu:deny=1", pid))
		old, err = r.kernel.FindProcess(uint32(pid))
		guest.Must(t, err)
		w.must(t, "release", 1, 0)
		guest.Write(t, "/proc/sys/kernel/ns_last_pid", fmt.Sprint(pid-1))
		w.must(t, "fork", 1, 0)
		if got := w.children(t)[0].pid; got != pid {
			return fmt.Errorf("got pid %d, want %d", got, pid)
		}
		return nil
	})
	// As if the events had waited in the buffer.
	if err := r.kernel.Signal(&old.Identity, unix.SIGKILL); !errors.Is(err, os.ErrProcessDone) {
		t.Errorf("a signal to the old process: %v", err)
	}
	r.freezer.Pause(old.Identity, r.kernel.Plan().IDs[parse(t, "process:%d:pcpu:deny=1", pid)], time.Now().Add(time.Hour))
	r.waitProcessRules(t)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 2, rctl.OpenFiles: 6})
	if w.children(t)[0].isInLeaf() {
		t.Error("the new process was paused")
	}
}

func TestV1CountsSurviveASmallPidMax(t *testing.T) {
	r, n := commonRig(t), tenant{uid: newTenant().uid}
	w := n.start(t)
	r.set(t, parse(t, "process:%d:wallclock:log=1000", w.pid), parse(t, "user:%d:maxproc:deny=2", n.uid))
	setSysctl(t, "kernel/pid_max", "400")
	w.must(t, "hog", 500, 4096)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 1, rctl.NThr: 1})
	r.waitProcessRules(t, parse(t, "process:%d:wallclock:log=1000", w.pid))
}

func TestHangingNSSHoldsUpNobodyElse(t *testing.T) {
	tidy(t)
	slowUser, slowClass, other := newTenant(), newTenant(), newTenant()
	r, gate := commonRig(t), make(chan struct{})
	for _, key := range []any{slowUser.uid, slowUser.uid + 1, slowClass.subject(rctl.LoginClass).Name} {
		stalls.Store(key, gate)
	}
	// This one is in the class only by NSS's word.
	member, classless := tenant{uid: slowUser.uid + 1}.start(t), slowClass.start(t)
	var rules []rctl.Rule
	for _, n := range []tenant{slowUser, slowClass, other} {
		rules = append(rules, parse(t, "%v:nthr:deny=3/process", n.subject(rctl.LoginClass)))
	}
	r.set(t, rules...)
	other.start(t).expect(t, "thread", 0, 2, unix.EAGAIN)
	// Meanwhile a process's own groups count.
	slowUser.start(t).expect(t, "thread", 0, 2, unix.EAGAIN)

	close(gate)
	for _, w := range []*worker{member, classless} {
		guest.Eventually(t, func() error {
			applied, err := r.applicable(w.subject())
			if err == nil && len(applied) != 1 {
				err = fmt.Errorf("the rules of uid %d are %v", w.uid, applied)
			}
			return err
		})
		w.expect(t, "thread", 0, 2, unix.EAGAIN)
	}
	r.waitUsage(t, slowUser.subject(rctl.LoginClass), map[rctl.Resource]float64{rctl.MaxProc: 2, rctl.NThr: 6})
}
