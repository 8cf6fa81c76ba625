//go:build guest

package accounting

import (
	"errors"
	"fmt"
	"strconv"
	"syscall"
	"testing"

	"corral/bpf/account"
	"corral/internal/guest"
	"corral/internal/pins"
	"corral/rules/rctl"
)

// heir returns a new child that takes the worker's later steps, and that nobody reaps.
func (w *worker) heir(t *testing.T) *worker {
	t.Helper()
	w.must(t, "heir", 1, 0)
	child := w.children(t)[0]
	child.Worker = w.Worker
	t.Cleanup(func() { _ = syscall.Kill(child.pid, syscall.SIGKILL) })
	return child
}

func (r *rig) hasRecord(t *testing.T, pid int) (found bool) {
	var err error
	for _, process := range pins.Entries[uint64, account.AccountProcess](r.maps.Processes, &err) {
		found = found || int(process.Sample.Identity.Pid) == pid
	}
	guest.Must(t, err)
	return found
}

// unrecorded returns an heir that has spun for so many microseconds, and that no pass has seen.
func (r *rig) unrecorded(t *testing.T, parent *worker, spin int64) (child *worker) {
	t.Helper()
	// Where no hook sees a change of user, only a pass finds the parent's.
	r.now(t, rctl.Subject{Kind: rctl.User, ID: parent.uid})
	r.kernel.BetweenPasses(func() {
		child = parent.heir(t)
		if child.must(t, "spin", 1, spin); r.hasRecord(t, child.pid) {
			t.Fatal("a process that no rule covers has a record")
		}
	})
	return child
}

func (w *worker) cpuSeconds(t *testing.T) float64 { return w.flow(t, rctl.PCPU) / 100 }

//guest:also newest arm64
func TestAnUncoveredProcessLeavesItsPastWithItsOwner(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	from, to := newTenant(), newTenant()
	child := r.unrecorded(t, from.start(t), 300_000)
	child.enter(t, to.jail)
	if left, brought := r.now(t, from.subject(rctl.Jail)), r.now(t, to.subject(rctl.Jail)); left[rctl.CPUTime] < 0.3 ||
		brought[rctl.CPUTime] > 0.1 || left[rctl.MaxProc] != 1 || brought[rctl.MaxProc] != 1 {
		t.Errorf("the old jail has %v, and the new one %v", left, brought)
	}
}

//guest:also newest
func TestAnUncoveredZombieIsChargedOnce(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	n := newTenant()
	parent := n.start(t)
	before := r.now(t, n.subject(rctl.User))[rctl.CPUTime]
	child := r.unrecorded(t, parent, 300_000)
	guest.Must(t, syscall.Kill(child.pid, syscall.SIGKILL))
	guest.Eventually(t, func() error {
		if stat, err := child.proc(t).Stat(); err != nil || stat.State != "Z" {
			return errors.Join(err, errors.New("it has not ended"))
		}
		return nil
	})
	want := before + child.cpuSeconds(t)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 2, rctl.NThr: 2})
	guest.Must(t, near("a zombie's cputime", r.now(t, n.subject(rctl.User))[rctl.CPUTime], want, 0.2))
	child.kill()
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 0, rctl.NThr: 0})
	guest.Must(t, near("its cputime once it is reaped", r.now(t, n.subject(rctl.User))[rctl.CPUTime], want, 0.2))
}

func TestUncoveredProcessesThatNoPassSawAreCharged(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w := n.start(t)
	before := r.now(t, n.subject(rctl.User))[rctl.CPUTime] - w.cpuSeconds(t)
	w.must(t, "hog", 50, mib)
	w.kill()
	want := before + (w.Command.ProcessState.UserTime() + w.Command.ProcessState.SystemTime()).Seconds()
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 0})
	guest.Must(t, near("cputime", r.now(t, n.subject(rctl.User))[rctl.CPUTime], want, 0.05))
}

// On arm64 no hook sees the change of user.
//
//guest:also arm64
func TestAnUncoveredProcessComesUnderItsNewUsersRule(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	r.set(t, parse(t, "user:%d:pcpu:sigusr1=1/process", n.uid))
	child := r.unrecorded(t, startRoot(t), 0)
	child.become(t, n.uid)
	guest.Eventually(t, func() error {
		if child.must(t, "spin", 1, 50_000); child.signals(t) == 0 {
			return errors.New("it was not signalled")
		}
		return nil
	})
}

func TestUncoveredProcessesWhosePidsShareASlotAreBothCounted(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w, slots := n.start(t), int(r.maps.Births.MaxEntries())
	pidMax, err := strconv.Atoi(guest.Read(t, "/proc/sys/kernel/pid_max"))
	guest.Must(t, err)
	guest.Eventually(t, func() error {
		w.must(t, "release", 1, 0)
		w.must(t, "fork", 1, 0)
		guest.Write(t, "/proc/sys/kernel/ns_last_pid", strconv.Itoa((w.children(t)[0].pid+slots-1)%pidMax))
		w.must(t, "fork", 1, 0)
		if both := w.children(t); (both[0].pid-both[1].pid)%slots != 0 {
			return fmt.Errorf("the pids are %d and %d", both[0].pid, both[1].pid)
		}
		return nil
	})
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 3, rctl.NThr: 3})
	w.must(t, "release", 1, 0)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 1, rctl.NThr: 1})
	r.waitConsistent(t)
}

func TestAnUncoveredProcessUsesACoveredQueue(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	var n tenant
	var told rctl.Rule
	// The queue stays the jail's when its creator leaves.
	outsider := func() *worker {
		n = newTenant()
		told = parse(t, "jail:%s:msgqsize:log=15", n.jail)
		r.set(t, parse(t, "jail:%s:msgqqueued:deny=3", n.jail), told)
		creator := n.start(t)
		creator.must(t, "send", 1, 10)
		creator.enter(t, newTenant().jail)
		return r.unrecorded(t, creator, 0)
	}
	outsider().must(t, "receive", 1, 0)
	n.start(t).expect(t, "send", 1, 3, syscall.EAGAIN)

	sender := outsider()
	sender.expect(t, "send", 10, 2, syscall.EAGAIN)
	for _, match := range r.waitMatch(t, told, n.uid) {
		if match.PID != sender.pid {
			t.Errorf("%+v names another process than %d", match, sender.pid)
		}
	}
	snapshot, err := r.Snapshot()
	if guest.Must(t, err); snapshot.Limits[1].Matches != 1 {
		t.Errorf("one crossing was counted as %+v", snapshot.Limits[1])
	}
}
