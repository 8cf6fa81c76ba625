//go:build guest

package accounting

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/rules/rctl"
)

// tenant is an even uid that nothing else uses, with a class and a jail of its own. The odd uid
// after it is in the class too.
type tenant struct {
	uid  uint32
	jail string
}

var lastUID atomic.Uint32

func newTenant() tenant {
	uid := 50000 + lastUID.Add(2)
	return tenant{uid: uid, jail: fmt.Sprintf("/tenant%d", uid)}
}

func (n tenant) subject(kind rctl.Kind) rctl.Subject {
	return map[rctl.Kind]rctl.Subject{
		rctl.User:       {Kind: kind, ID: n.uid},
		rctl.LoginClass: {Kind: kind, Name: fmt.Sprint("g", n.uid)},
		rctl.Jail:       {Kind: kind, Name: n.jail},
	}[kind]
}

var groupKinds = []rctl.Kind{rctl.User, rctl.LoginClass, rctl.Jail}

type worker struct {
	*guest.Worker
	pid   int
	uid   uint32
	crowd []*worker
}

// start starts a worker as root, moves it into the jail, and has it take the uid.
func (n tenant) start(t testing.TB) *worker {
	t.Helper()
	w := startRoot(t)
	if n.jail != "" {
		w.enter(t, n.jail)
	}
	w.become(t, n.uid)
	return w
}

func startRoot(t testing.TB) *worker {
	t.Helper()
	command := exec.Command("consume", diskFile)
	if _, err := os.Stat(diskFile); err == nil {
		command.Dir = diskDir
	}
	started := guest.StartWorker(t, command)
	return &worker{Worker: started, pid: started.PID}
}

func (w *worker) kill() { w.Kill() }

func (w *worker) become(t testing.TB, uid uint32) {
	t.Helper()
	w.must(t, "setuid", 1, int64(uid))
	w.uid = uid
}

func jailDir(jail string) string { return guest.JailDir(jail) }

// jailSetting returns the first word of a limit's file. Without its controller there is no limit.
func jailSetting(jail, file string) string {
	text, err := os.ReadFile(filepath.Join(jailDir(jail), file))
	if err != nil {
		return "max"
	}
	return strings.Fields(string(text))[0]
}

func (w *worker) enter(t testing.TB, jail string) {
	t.Helper()
	guest.Must(t, os.MkdirAll(jailDir(jail), 0o755))
	guest.Write(t, filepath.Join(jailDir(jail), "cgroup.procs"), strconv.Itoa(w.pid))
}

func (w *worker) subject() rctl.Subject { return rctl.Subject{Kind: rctl.Process, ID: uint32(w.pid)} }

func (w *worker) begin(t testing.TB, step string, count, size int64) {
	t.Helper()
	w.Begin(t, step, count, size)
}

func (w *worker) finish(t testing.TB) (done int64, errno syscall.Errno) {
	t.Helper()
	return w.Finish(t)
}

func (w *worker) do(t testing.TB, step string, count, size int64) (int64, syscall.Errno) {
	t.Helper()
	return w.Do(t, step, count, size)
}

func (w *worker) expect(t testing.TB, step string, size, want int64, refusal syscall.Errno) {
	t.Helper()
	w.Expect(t, step, size, want, refusal)
}

func (w *worker) must(t testing.TB, step string, count, size int64) {
	t.Helper()
	w.Must(t, step, count, size)
}

func (w *worker) signals(t testing.TB) int64 {
	t.Helper()
	count, _ := w.do(t, "signals", 0, 0)
	return count
}

func (w *worker) waitSignals(t testing.TB, want int64) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := w.signals(t); got != want {
			return fmt.Errorf("%d signals, want %d", got, want)
		}
		return nil
	})
}

func (w *worker) proc(t testing.TB) procfs.Proc {
	t.Helper()
	process, err := procfs.NewProc(w.pid)
	guest.Must(t, err)
	return process
}

func (w *worker) status(t testing.TB) procfs.ProcStatus {
	t.Helper()
	status, err := w.proc(t).NewStatus()
	guest.Must(t, err)
	return status
}

// flow returns the running total behind a rate, from /proc and in the unit of the rate.
func (w *worker) flow(t testing.TB, resource rctl.Resource) float64 {
	t.Helper()
	if resource == rctl.PCPU {
		schedstat, err := w.proc(t).Schedstat()
		guest.Must(t, err)
		return float64(schedstat.RunningNanoseconds) / 1e7
	}
	counts, err := w.proc(t).IO()
	guest.Must(t, err)
	return float64(map[rctl.Resource]uint64{
		rctl.ReadBPS: counts.ReadBytes, rctl.WriteBPS: counts.WriteBytes, rctl.ReadIOPS: counts.SyscR, rctl.WriteIOPS: counts.SyscW,
	}[resource])
}

func (w *worker) rlimit(t testing.TB, number int) unix.Rlimit {
	t.Helper()
	return guest.RlimitOf(t, w.pid, number)
}

func (w *worker) waitRlimit(t testing.TB, number int, want unix.Rlimit) {
	t.Helper()
	guest.WaitRlimit(t, w.pid, number, want)
}

func (w *worker) children(t testing.TB) (children []*worker) {
	t.Helper()
	for _, pid := range guest.ChildrenOf(t, w.pid) {
		children = append(children, &worker{pid: pid, uid: w.uid})
	}
	return children
}

func (w *worker) isInLeaf() bool { return guest.IsInPauseCgroup(w.pid) }

func (w *worker) waitPaused(t testing.TB) {
	t.Helper()
	guest.WaitPaused(t, w.pid)
}

// waitRunning waits until a worker that spins for good is outside any leaf, and using the CPU.
func (w *worker) waitRunning(t testing.TB) {
	t.Helper()
	before := w.flow(t, rctl.PCPU)
	guest.Eventually(t, func() error {
		if w.isInLeaf() || w.flow(t, rctl.PCPU) == before {
			return fmt.Errorf("process %d is still paused", w.pid)
		}
		return nil
	})
}
