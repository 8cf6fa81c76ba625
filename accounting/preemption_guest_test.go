//go:build guest

package accounting

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/internal/probe"
	"corral/rules/rctl"
)

const (
	retriers    = 12
	retryMillis = 2000
)

// retry has workers go on asking for one more, crowded on two CPUs. It returns how many they got.
func retry(t *testing.T, workers []*worker, step string, size int64) (got int64) {
	for i, w := range workers {
		w.must(t, "cpu", 1, int64(i%2))
		w.must(t, "persist", 1, retryMillis)
	}
	for _, w := range workers {
		w.begin(t, step, 200, size)
	}
	for _, w := range workers {
		done, _ := w.finish(t)
		got += done
	}
	return got
}

func (n tenant) startMany(t *testing.T, count int) (workers []*worker) {
	for range count {
		workers = append(workers, n.start(t))
	}
	return workers
}

func (r *rig) feature(name string) probe.Feature {
	features := r.Features()
	return features[slices.IndexFunc(features, func(f probe.Feature) bool { return f.Name == name })]
}

// The rig remembers that they ran out, so this comes before the other crowds.
//
//guest:only newest-no-lsm
func TestStatusTellsWhenSpareEntriesRunOut(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	r.set(t, parse(t, "user:%d:pseudoterminals:deny=1", n.uid))
	few := n.startMany(t, 6)
	if got, f := retry(t, few, "pty", 1), r.feature("preemption"); got != 1 || f.Degraded {
		t.Errorf("three on each CPU got %d of 1: %+v", got, f)
	}
	crowd := n.startMany(t, 48)
	guest.Eventually(t, func() error {
		if retry(t, crowd, "pty", 1) == 0 {
			return errors.New("no call slipped past")
		}
		return nil
	})
	if f := r.feature("preemption"); !f.Degraded {
		t.Errorf("%+v", f)
	}
}

//guest:only newest-no-lsm
//guest:soak preempt newest-preempt
func TestRetryingGainsNothingUnderPreemption(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	const steps = 8
	for _, load := range loads {
		isCount := load.size == 1 || load.step == "pipe"
		if !isCount && !slices.Contains([]string{"brk", "reserve", "remap"}, load.step) {
			continue
		}
		n := newTenant()
		workers, bystander := n.startMany(t, retriers), newTenant().start(t)
		idle := int64(r.now(t, n.subject(rctl.User))[load.resource])
		r.set(t, parse(t, "user:%d:%v:deny=%d", n.uid, load.resource, idle+steps*load.size+load.slack))
		// A size is known only to a hook that has no spares, so each process may get one request for nothing.
		most := int64(steps)
		if !isCount {
			most += retriers
		}
		if got := retry(t, workers, load.step, load.size); got < steps || got > most {
			t.Errorf("%s: retriers got %d of %d", load.step, got, steps)
		}
		bystander.must(t, load.step, 2*steps, load.size)
		for _, w := range workers {
			w.kill()
		}
		r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 0, rctl.NThr: 0, rctl.OpenFiles: 0, rctl.PseudoTerminals: 0})
	}
}

func livingOf(t *testing.T, uid uint32) (count int) {
	all, err := procfs.AllProcs()
	guest.Must(t, err)
	for _, process := range all {
		if status, err := process.NewStatus(); err == nil && status.UIDs[0] == uint64(uid) && status.VmSize > 0 {
			count++
		}
	}
	return count
}

//guest:only newest-no-lsm
func TestAForkThatSlipsPastItsHookIsUndone(t *testing.T) {
	// As if the kernel had begun to preempt after the start, so that no hook has spares.
	const modes = "/sys/kernel/debug/sched/preempt"
	guest.Must(t, unix.Mount(guest.Write(t, t.TempDir()+"/preempt", "none (voluntary) full"), modes, "", unix.MS_BIND, ""))
	r, n := ownRig(t, Options{}), newTenant()
	guest.Must(t, unix.Unmount(modes, 0))
	tidy(t)
	const amount = retriers + 8
	workers, bystander := n.startMany(t, retriers), newTenant().start(t)
	r.set(t, parse(t, "user:%d:maxproc:deny=%d", n.uid, amount))
	forked := int64(0)
	guest.Eventually(t, func() error {
		if forked += retry(t, workers, "fork", 1); retriers+forked <= amount {
			return fmt.Errorf("none of %d forks slipped past", forked)
		}
		return nil
	})
	bystander.must(t, "fork", 2*amount, 0)
	guest.Eventually(t, func() error {
		if living := livingOf(t, n.uid); living > amount || living <= retriers {
			return fmt.Errorf("%d processes live after %d forks", living, forked)
		}
		return nil
	})
	if living := livingOf(t, bystander.uid); living != 2*amount+1 {
		t.Errorf("the bystander has %d processes", living)
	}
	snapshot, err := r.Snapshot()
	guest.Must(t, err)
	if f := r.feature("preemption"); !f.Degraded || !strings.Contains(f.Detail, "has skipped them") || snapshot.Failures["missed_denial"] == 0 {
		t.Errorf("%+v, and the failures are %v", f, snapshot.Failures)
	}
}

// Tracepoints are preempted too on these kernels.
//
//guest:only newest-preempt newest-no-lsm
func TestSkippedBirthsAndDeathsLoseNothing(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	workers := n.startMany(t, retriers)
	var rules []rctl.Rule
	for _, resource := range []string{"maxproc", "nthr", "openfiles", "vmemoryuse"} {
		rules = append(rules, parse(t, "user:%d:%s:deny=100g", n.uid, resource))
	}
	for i, w := range workers {
		w.must(t, "cpu", 1, int64(i%2))
		rules = append(rules, parse(t, "process:%d:wallclock:log=100000", w.pid))
	}
	r.set(t, rules...)
	// No request within the limits fails, and each child has its parent's rule.
	together := func(step string, count, size int64) {
		for _, w := range workers {
			w.begin(t, step, count, size)
		}
		for _, w := range workers {
			if done, errno := w.finish(t); done != count {
				t.Fatalf("%s worked %d times of %d: %v", step, done, count, errno)
			}
		}
	}
	const each = 15
	guest.Eventually(t, func() error {
		together("hog", each, 4096)
		together("fork", each, 0)
		if cloned, err := r.ProcessRules(); err != nil || len(cloned) < retriers*(each+1) {
			t.Fatalf("%d processes have the rule, want %d (%v)", len(cloned), retriers*(each+1), err)
		}
		together("release", 1, 0)
		if r.kernel.Misses(func(program string) bool { return program == "on_new_task" }) == 0 {
			return fmt.Errorf("the kernel skipped no birth")
		}
		return nil
	})
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: retriers, rctl.NThr: retriers, rctl.OpenFiles: 3 * retriers})
	r.waitConsistent(t)
}

//guest:only preempt newest-preempt
func TestPagesThatCPUsHaveYetToSubtractSignalNobody(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	const batch = 32 * 4 * kib
	for _, per := range []rctl.Kind{rctl.Process, rctl.User} {
		n := newTenant()
		w := n.start(t)
		onEachCPU := func(do func()) {
			for cpu := range runtime.NumCPU() {
				w.must(t, "cpu", 1, int64(cpu))
				do()
			}
		}
		// Each CPU adds a batch to the total, and keeps to itself that nearly all of it is gone.
		inflate := func() {
			w.must(t, "touch", 1, 2*batch)
			w.must(t, "shed", 1, 2*batch)
			w.must(t, "touch", 1, batch)
			w.must(t, "shed", 1, batch-4*kib)
		}
		rollup, err := w.proc(t).ProcSMapsRollup()
		guest.Must(t, err)
		const room = 2*batch + batch/2
		r.set(t, parse(t, "user:%d:memoryuse:sigusr1=%d/%v", n.uid, rollup.Rss+room, per))
		onEachCPU(inflate)
		if got := w.signals(t); got != 0 {
			t.Errorf("per %v: %d signals within the amount", per, got)
		}
		rollup, err = w.proc(t).ProcSMapsRollup()
		guest.Must(t, err)
		r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MemoryUse: float64(rollup.Rss)})
		w.must(t, "touch", 1, 2*room)
		w.waitSignals(t, 1)
	}
}
