//go:build guest

package promises

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

func (h *host) denialsAreCounted(t *testing.T) {
	const denials = 50
	uid := h.newUID()
	limit(t, uid, "maxproc:deny=1")
	w := startWorker(t, uid)
	for range denials {
		w.Expect(t, "fork", 0, 0, unix.EAGAIN)
	}
	guest.Eventually(t, func() error {
		if got := h.Metric("corral_rule_matches_total", fmt.Sprintf(`"user:%d:`, uid)); got != denials {
			return fmt.Errorf("%v of %d denials are counted", got, denials)
		}
		return nil
	})
}

func (h *host) copiesMustFit(t *testing.T) {
	uid := h.newUID()
	limit(t, uid, "vmemoryuse:deny=100m")
	w := startWorker(t, uid)
	w.Must(t, "reserve", 1, 40*mib)
	w.Expect(t, "fork", 0, 1, unix.EAGAIN)
	// This leaves less than the 64 KiB of a thread's stack.
	for _, size := range []int64{mib, 32 << 10} {
		_, _ = w.Do(t, "reserve", 100, size)
	}
	w.Expect(t, "thread", 0, 0, unix.EAGAIN)
}

func (h *host) blockingSendFails(t *testing.T) {
	uid := h.newUID()
	limit(t, uid, "msgqqueued:deny=2")
	const script = `$q = msgget(0, 0600); $sent++ while $sent < 9 && msgsnd($q, pack("l! a", 1, "x"), 0); print "$sent ", $! + 0; msgctl($q, 0, 0)`
	if got := guest.Run(t, guest.As(uid, "perl", "-e", script)); got.Stdout != fmt.Sprintf("2 %d", unix.EAGAIN) {
		t.Errorf("%+v", got)
	}
}

func (h *host) rlimitsOnlyFall(t *testing.T) {
	const amount = 64 * mib
	uid := h.newUID()
	roomy, tight := startWorker(t, uid), startWorker(t, uid)
	high, low := unix.Rlimit{Cur: 2 * amount, Max: 3 * amount}, unix.Rlimit{Cur: amount / 4, Max: amount / 2}
	resources := map[string]int{
		"vmemoryuse": unix.RLIMIT_AS, "datasize": unix.RLIMIT_DATA, "stacksize": unix.RLIMIT_STACK,
		"memorylocked": unix.RLIMIT_MEMLOCK, "coredumpsize": unix.RLIMIT_CORE,
	}
	var limits []string
	for name, resource := range resources {
		guest.Must(t, errors.Join(unix.Prlimit(roomy.PID, resource, &high, nil), unix.Prlimit(tight.PID, resource, &low, nil)))
		limits = append(limits, fmt.Sprintf("%s:deny=%d/process", name, amount))
	}
	expect := func(ofRoomy unix.Rlimit) {
		for _, resource := range resources {
			guest.WaitRlimit(t, roomy.PID, resource, ofRoomy)
			guest.WaitRlimit(t, tight.PID, resource, low)
		}
	}
	lift := limit(t, uid, limits...)
	expect(unix.Rlimit{Cur: amount, Max: amount})
	lift()
	expect(high)
}

func (h *host) rootKeepsItsRlimits(t *testing.T) {
	const amount, kthreadd = 1 << 40, 2
	w := startWorker(t, 0)
	limit(t, 0, "vmemoryuse:deny=1t/process", "coredumpsize:deny=1t/process")
	guest.WaitRlimit(t, w.PID, unix.RLIMIT_CORE, unix.Rlimit{Cur: guest.RlimitOf(t, 1, unix.RLIMIT_CORE).Cur, Max: amount})
	if got := guest.RlimitOf(t, w.PID, unix.RLIMIT_AS); got.Max != unix.RLIM_INFINITY {
		t.Errorf("root's address space is limited to %+v", got)
	}
	for _, pid := range []int{1, kthreadd, h.PID()} {
		if got := guest.RlimitOf(t, pid, unix.RLIMIT_CORE); got.Max != unix.RLIM_INFINITY {
			t.Errorf("the dumps of process %d are limited to %+v", pid, got)
		}
	}
}

func (h *host) rootHasNoClass(t *testing.T) {
	if got := guest.Run(t, exec.Command("rctl", "-a", "loginclass:root:nthr:log=9000")); got.Status != 1 {
		t.Errorf("a rule on the class root: %+v", got)
	}
	const rule = "loginclass:default:nthr:deny=1/process"
	guest.MustRun(t, "rctl", "-a", rule)
	defer guest.MustRun(t, "rctl", "-r", rule)
	startWorker(t, h.newUID()).Expect(t, "thread", 0, 0, unix.EAGAIN)
	startWorker(t, 0).Must(t, "thread", 3, 0)
}

func (h *host) roomReleases(t *testing.T) {
	uid := h.newUID()
	limit(t, uid, "memoryuse:deny=100m")
	first, second := startWorker(t, uid), startWorker(t, uid)
	first.Must(t, "touch", 1, 80*mib)
	second.Begin(t, "touch", 1, 90*mib)
	h.waitMetric(t, 1, "corral_held_processes")
	first.Kill()
	if done, refusal := second.Finish(t); done != 1 {
		t.Errorf("the held process ended with %q", refusal)
	}
}

func (h *host) pausedTakeSignals(t *testing.T) {
	// A handler needs the process to run. It exits with the signal's number.
	for signal, status := range map[unix.Signal]int{unix.SIGTERM: int(unix.SIGTERM), unix.SIGHUP: int(unix.SIGHUP), unix.SIGKILL: -1} {
		w := startReader(t, "readbps:throttle=0")
		if signal != unix.SIGKILL {
			w.Must(t, "catch", 1, int64(signal))
		}
		w.Begin(t, "read", -1, 4*kib)
		guest.WaitPaused(t, w.PID)
		guest.Must(t, unix.Kill(w.PID, signal))
		if got := w.WaitEnd(); got.ExitStatus() != status || got.Signaled() && got.Signal() != signal {
			t.Errorf("after %v its status is %#x", signal, got)
		}
	}
}

func (h *host) idleLeave(t *testing.T) {
	uid := h.newUID()
	w := startWorker(t, uid)
	moveByHand(t, w.PID, "/home")
	limit(t, uid, "pcpu:deny=30")
	guest.Eventually(t, func() error {
		w.Must(t, "spin", 1, 300000)
		if cgroup, _ := guest.CgroupOf(w.PID, ""); !strings.HasPrefix(cgroup, "/home/corral.pause.") {
			return errors.New("it is in " + cgroup)
		}
		return nil
	})
	guest.WaitInCgroup(t, w.PID, "", "/home")
}

func (h *host) failedPausesAreTold(t *testing.T) {
	uid := h.newUID()
	w := startWorker(t, uid)
	guest.Write(t, moveByHand(t, w.PID, "/childless")+"/cgroup.max.descendants", "0")
	before := h.Metric("corral_limit_failures_total", "pause")
	limit(t, uid, "pcpu:deny=1")
	w.Begin(t, "spin", -1, 1000)
	h.waitMetric(t, before+1, "corral_limit_failures_total", "pause")
	guest.Eventually(t, func() error {
		if !strings.Contains(h.Log(), "/childless/corral.pause.") {
			return errors.New("the log does not name the cgroup that could not be made")
		}
		return nil
	})
}

func (h *host) guardPID(t *testing.T) int {
	all, err := procfs.AllProcs()
	guest.Must(t, err)
	for _, process := range all {
		if stat, _ := process.Stat(); stat.PPID == h.PID() && stat.Comm == "pause-guard" {
			return stat.PID
		}
	}
	t.Fatal("the daemon has no guard")
	return 0
}

func (h *host) withoutDaemonOrGuard(t *testing.T) {
	slow, large, full := h.newUID(), h.newUID(), h.newUID()
	paused := guest.StartWorker(t, exec.Command("consume", disk))
	moveByHand(t, paused.PID, "/reader")
	suspended, growing, filling := startWorker(t, slow), startWorker(t, large), startWorker(t, full)
	limit(t, full, "memoryuse:deny=32m")
	limit(t, large, "vmemoryuse:sigusr1=64m")
	// From the file, so that the next daemon need not have them.
	guest.Write(t, h.LimitsPath, fmt.Sprintf("user:%d:pcpu:deny=0\njail:/reader:readbps:throttle=0", slow))
	guest.MustRun(t, "corral", "reload")
	suspended.Begin(t, "spin", 1, 1000)
	paused.Begin(t, "read", 2000, 4*kib)
	guest.WaitPaused(t, paused.PID)

	guard := h.guardPID(t)
	guest.Must(t, unix.Kill(guard, unix.SIGSTOP))
	h.Stop(unix.SIGKILL)
	guest.Must(t, unix.Kill(guard, unix.SIGKILL))
	growing.Must(t, "reserve", 1, 128*mib)
	if signals, _ := growing.Do(t, "signals", 0, 0); signals != 1 {
		t.Errorf("%d signals", signals)
	}
	filling.Expect(t, "touch", 20*mib, 2, unix.ENOMEM)
	guest.WaitPaused(t, paused.PID)
	guest.WaitPaused(t, suspended.PID)

	guest.Write(t, h.LimitsPath, "")
	h.confine(t, dispensable...)
	h.Start()
	if done, refusal := suspended.Finish(t); done != 1 {
		t.Errorf("the suspended process ended with %q", refusal)
	}
	if done, refusal := paused.Finish(t); done != 2000 {
		t.Errorf("the paused process ended with %q", refusal)
	}
}
