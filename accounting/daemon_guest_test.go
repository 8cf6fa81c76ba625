//go:build guest

package accounting

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// guardOf returns the pid of a daemon's guard, other than one that is known to be gone.
func guardOf(t *testing.T, daemon, gone int) (pid int) {
	t.Helper()
	guest.Eventually(t, func() error {
		all, err := procfs.AllProcs()
		guest.Must(t, err)
		for _, process := range all {
			if stat, _ := process.Stat(); stat.PPID == daemon && stat.Comm == "pause-guard" && stat.PID != gone {
				pid = stat.PID
				return nil
			}
		}
		return fmt.Errorf("process %d has no guard", daemon)
	})
	return pid
}

// startSpinning waits for no answer, since a user with no CPU is paused before it can give one.
func (n tenant) startSpinning(t *testing.T) *worker {
	t.Helper()
	w := startRoot(t)
	w.enter(t, n.jail)
	w.begin(t, "setuid", 1, int64(n.uid))
	w.begin(t, "spin", forever, 1000)
	w.uid = n.uid
	return w
}

// usageOf asks the rctl command.
func usageOf(t *testing.T, uid uint32, resource string) int {
	t.Helper()
	_, rest, _ := strings.Cut("\n"+guest.MustRun(t, "rctl", "-u", fmt.Sprint("user:", uid)), "\n"+resource+"=")
	amount, err := strconv.Atoi(strings.Fields(rest)[0])
	guest.Must(t, err)
	return amount
}

//guest:only v2
func TestAKilledDaemonLeavesDenialsOnAndNobodyPaused(t *testing.T) {
	tidy(t)
	full, slow := newTenant(), newTenant()
	d := guest.StartDaemon(t, guest.Setup{Limits: fmt.Sprintf("user:%d:maxproc:deny=3\nuser:%d:pcpu:deny=1\n", full.uid, slow.uid)})
	prisoner, paused := full.start(t), slow.startSpinning(t)
	prisoner.must(t, "hog", 1, 4096)
	prisoner.must(t, "spin", 1, 600000)
	paused.waitPaused(t)

	// A guard that dies is replaced.
	first := guardOf(t, d.PID(), 0)
	guest.Must(t, unix.Kill(first, unix.SIGKILL))
	guardOf(t, d.PID(), first)
	killed := time.Now()
	d.Stop(unix.SIGKILL)
	paused.waitRunning(t)
	t.Logf("running again after %v", time.Since(killed))
	guest.WaitInCgroup(t, paused.pid, "pids", slow.jail)
	paused.kill()

	prisoner.must(t, "brief", 250, 0)
	prisoner.expect(t, "fork", 0, 2, unix.EAGAIN)
	prisoner.must(t, "release", 1, 0)
	// Killed again in the middle of taking over.
	moments := rand.New(rand.NewPCG(1, 2))
	for range 2 {
		d.Launch()
		for end := time.Now().Add(time.Duration(moments.Int64N(int64(4 * time.Second)))); time.Now().Before(end); {
			prisoner.expect(t, "fork", 0, 2, unix.EAGAIN)
			prisoner.must(t, "release", 1, 0)
		}
		d.Stop(unix.SIGKILL)
	}
	d.Start()
	prisoner.expect(t, "fork", 0, 2, unix.EAGAIN)
	if processes, seconds := usageOf(t, full.uid, "maxproc"), usageOf(t, full.uid, "cputime"); processes != 3 || seconds < 1 {
		t.Errorf("after the restart the user has %d processes and %d s of CPU time", processes, seconds)
	}

	t.Run("a held process is named", func(t *testing.T) {
		n := newTenant()
		guest.MustRun(t, "rctl", "-a", fmt.Sprintf("user:%d:memoryuse:deny=32m", n.uid))
		w := n.start(t)
		w.begin(t, "touch", 1, 64*mib)
		named := fmt.Sprintf("consume (pid %d, user:%d)", w.pid, n.uid)
		guest.Eventually(t, func() error {
			if status := guest.MustRun(t, "corral", "status"); !strings.Contains(status, named) || !strings.Contains(d.Log(), fmt.Sprintf("holds pid %d (consume)", w.pid)) {
				return fmt.Errorf("the status is\n%s", status)
			}
			return nil
		})
		if top := guest.MustRun(t, "corral", "top"); !strings.Contains(top, named) || d.Metric("corral_held_processes") != 1 {
			t.Errorf("top shows\n%s", top)
		}
	})

	// With the guard killed as well, it is up to unload.
	paused = slow.startSpinning(t)
	paused.waitPaused(t)
	guard := guardOf(t, d.PID(), 0)
	guest.Must(t, unix.Kill(guard, unix.SIGSTOP))
	d.Stop(unix.SIGKILL)
	guest.Must(t, unix.Kill(guard, unix.SIGKILL))
	guest.MustRun(t, "corral", "unload", "--pin-dir", d.PinDir)
	paused.waitRunning(t)
}

func TestV2RootCanEscapeFromARuleThatCoversIt(t *testing.T) {
	tidy(t)
	n := newTenant()
	inmate, root := n.start(t), startRoot(t)
	root.enter(t, n.jail)
	// The test is root too, and stays outside.
	d := guest.StartDaemon(t, guest.Setup{Flags: []string{"--only-under", n.jail}})
	original := inmate.rlimit(t, unix.RLIMIT_MEMLOCK)
	for _, escape := range []string{"rctl -r :", "corral unload --pin-dir " + d.PinDir} {
		for _, limit := range []string{"maxproc:deny=0", "nthr:deny=0", "pcpu:deny=10", "memorylocked:deny=1"} {
			guest.MustRun(t, "rctl", "-a", fmt.Sprintf("jail:%s:%s", n.jail, limit))
		}
		guest.MustRun(t, "rctl", "-a", "user:root:maxproc:deny=0", "user:root:openfiles:deny=0", "user:root:vmemoryuse:deny=1m/process")
		inmate.expect(t, "fork", 0, 0, unix.EAGAIN)
		root.expect(t, "open", 0, 0, unix.EMFILE)
		root.expect(t, "reserve", mib, 0, unix.ENOMEM)
		guest.MustRun(t, "sh", "-c", fmt.Sprintf("echo 0 > %s/cgroup.procs; exec %s", jailDir(n.jail), escape))
		// At once, though the kernel takes its time to detach what is unpinned.
		inmate.must(t, "fork", 1, 0)
		root.must(t, "reserve", 1, mib)
		root.must(t, "open", 1, 0)
		inmate.waitRlimit(t, unix.RLIMIT_MEMLOCK, original)
		if share := jailSetting(n.jail, "cpu.max"); share != "max" {
			t.Errorf("after %s, cpu.max is %s", escape, share)
		}
	}
}

// By default systemd ends what is left of a unit, the guard too, as soon as the daemon is dead.
//
//guest:soak trixie
func TestSystemdLetsTheGuardThaw(t *testing.T) {
	n := tenant{uid: newTenant().uid}
	d := guest.NewDaemon(t, guest.Setup{Limits: fmt.Sprintf("user:%d:pcpu:deny=1/process\n", n.uid)})
	command, unit := d.Command(), "corral-"+filepath.Base(d.PinDir)
	guest.MustRun(t, "systemd-run", append([]string{"--unit", unit, "--collect", "--service-type", "notify", command.Path}, command.Args[1:]...)...)
	t.Cleanup(func() { guest.Run(t, exec.Command("systemctl", "stop", unit)) })
	w := n.startSpinning(t)
	w.waitPaused(t)

	killed := time.Now()
	guest.MustRun(t, "systemctl", "kill", "--kill-whom", "main", "--signal", "KILL", unit)
	w.waitRunning(t)
	guest.WaitInCgroup(t, w.pid, "", "/")
	t.Logf("running again after %v", time.Since(killed))
}
