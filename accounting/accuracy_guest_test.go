//go:build guest

package accounting

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/rules/rctl"
)

// inGroup counts the processes of a worker's process group in /proc.
func (w *worker) inGroup(t *testing.T) (count int) {
	all, err := procfs.AllProcs()
	guest.Must(t, err)
	for _, process := range all {
		if group, _ := unix.Getpgid(process.PID); group == w.pid {
			count++
		}
	}
	return count
}

// bomb returns once every process of the bomb has given up forking.
func (w *worker) bomb(t *testing.T) int {
	t.Helper()
	w.must(t, "bomb", 1, 1)
	count := 0
	guest.Eventually(t, func() error {
		settled, _ := w.do(t, "settled", 0, 0)
		if count = w.inGroup(t); int(settled) != count {
			return fmt.Errorf("%d of %d processes have settled", settled, count)
		}
		return nil
	})
	return count
}

//guest:only v1 races preempt
//guest:soak hybrid counted
func TestAForkBombGetsExactlyItsAmount(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	for _, kind := range groupKinds {
		n := newTenant()
		r.set(t, parse(t, "%v:maxproc:deny=50", n.subject(kind)))
		for range 3 {
			w := n.start(t)
			if count := w.bomb(t); count != 50 {
				t.Errorf("a bomb in a %v has %d processes", kind, count)
			}
			w.kill()
			r.waitUsage(t, n.subject(kind), map[rctl.Resource]float64{rctl.MaxProc: 0})
		}
	}
}

//guest:only v1 races newest-preempt
func TestRacersShareAnAmountExactly(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	r.keepPassing(t)
	const racers, amount = 4, 100
	for _, load := range loads {
		if load.size != 1 {
			continue
		}
		n := newTenant()
		var workers []*worker
		for range racers {
			workers = append(workers, n.start(t))
		}
		r.set(t, parse(t, "user:%d:%v:deny=%d", n.uid, load.resource, amount+racers*load.idle))
		missedBefore := r.skippedHooks()
		for _, w := range workers {
			w.begin(t, load.step, amount+1, 1)
		}
		total := int64(0)
		for _, w := range workers {
			done, _ := w.finish(t)
			total += done
		}
		// Each hook that a preempting kernel skips can let one more through, but for a fork.
		missed := int64(r.skippedHooks() - missedBefore)
		most := amount + missed
		if load.step == "fork" || load.step == "thread" {
			most = amount
		}
		if total < amount || total > most {
			t.Errorf("%s: racers got %d of %d, with %d hooks skipped", load.step, total, amount, missed)
		}
		for _, w := range workers {
			w.kill()
		}
	}
}

func (r *rig) skippedHooks() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.kernel.Misses(func(string) bool { return true })
}

// held is a worker that goes on for good under a rule that holds its rate.
type held struct {
	*worker
	rule rctl.Rule
}

// flow takes in the worker's children.
func (w held) flow(t *testing.T, resource rctl.Resource) float64 {
	t.Helper()
	sum := w.worker.flow(t, resource)
	for _, child := range w.crowd {
		sum += child.flow(t, resource)
	}
	return sum
}

// checkRates measures each worker once, over the window.
func checkRates(t *testing.T, workers []held, window time.Duration, tolerance float64) {
	t.Helper()
	started, before := map[held]time.Time{}, map[held]float64{}
	for _, w := range workers {
		started[w], before[w] = time.Now(), w.flow(t, w.rule.Resource)
	}
	time.Sleep(window)
	for _, w := range workers {
		seconds := time.Since(started[w]).Seconds()
		rate := (w.flow(t, w.rule.Resource) - before[w]) / seconds
		t.Logf("%v, %d processes: %.1f%% of the amount", w.rule, 1+len(w.crowd), 100*rate/float64(w.rule.Amount))
		amount := float64(w.rule.Amount)
		if err := within(w.rule, rate, amount*(1-tolerance), amount*(1+tolerance)); err != nil {
			t.Error(err)
		}
	}
	for _, w := range workers {
		w.checkNeverStopped(t)
		w.kill()
	}
}

// checkNeverStopped asks as a job-control shell does.
func (w *worker) checkNeverStopped(t *testing.T) {
	var info unix.Siginfo
	if err := unix.Waitid(unix.P_PID, w.pid, &info, unix.WSTOPPED|unix.WCONTINUED|unix.WNOHANG, nil); err != nil || info.Signo != 0 {
		t.Errorf("the parent of %d saw it stop: %v", w.pid, err)
	}
}

//guest:only counted
func TestRatesAreHeldWithinATwentieth(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	useDisk(t)
	var workers []held
	var rules []rctl.Rule
	for i, limit := range []string{"pcpu:deny=10", "writebps:throttle=1m"} {
		for _, processes := range []int64{1, 8, 100} {
			w, subject := startSubject(t, []rctl.Kind{rctl.User, rctl.Jail}[(int(processes)+i)%2])
			if i == 0 {
				w.gather(t, processes, "spin", 1000)
			} else {
				// What a flood writes before its first pause would take minutes to pay for.
				w.must(t, "pace", 1, 2000)
				w.gather(t, processes, "write", 16*kib)
			}
			rule := parse(t, "%v:%s", subject, limit)
			workers, rules = append(workers, held{w, rule}), append(rules, rule)
		}
	}
	r.set(t, rules...)
	for _, w := range workers {
		r.startCrowd(t, w)
	}
	for _, w := range workers {
		r.waitSteady(t, w)
	}
	checkRates(t, workers, 10*time.Second, 0.05)
}

// gather forks a crowd that will repeat a step. It comes before the rule, since a child that is born
// in a pause shares its parent's turns.
func (w *worker) gather(t *testing.T, processes int64, step string, size int64) {
	t.Helper()
	w.must(t, "crowd", 1, processes)
	w.begin(t, step, forever, size)
	guest.Eventually(t, func() error {
		if w.crowd = w.children(t); len(w.crowd) < int(processes)-1 {
			return fmt.Errorf("%d children so far", len(w.crowd))
		}
		return nil
	})
}

func (r *rig) startCrowd(t *testing.T, w held) {
	t.Helper()
	_, err := fmt.Fprintln(w.Input)
	guest.Must(t, err)
	r.waitSteady(t, w)
}

// waitSteady waits until all of a crowd have been caught, and what they took meanwhile is paid for.
func (r *rig) waitSteady(t *testing.T, w held) {
	t.Helper()
	id := r.kernel.Plan().IDs[w.rule]
	guest.Eventually(t, func() error {
		if r.freezer.IsSteady(id, len(w.crowd)) {
			return nil
		}
		return fmt.Errorf("%v has not settled", w.rule)
	})
}

//guest:only counted
//guest:soak counted-v1
func TestEveryRateIsHeldForEverySubject(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	useDisk(t)
	var workers []held
	var rules []rctl.Rule
	var begins []func()
	for _, flow := range flowLoads {
		for _, kind := range append(groupKinds, rctl.Process) {
			w, subject := startSubject(t, kind)
			rule := parse(t, "%v:%v:%s=%d", subject, flow.resource, flow.holding, flow.amount)
			workers, rules = append(workers, held{w, rule}), append(rules, rule)
			// Twenty floods at once would keep the daemon from its first pauses for seconds.
			w.must(t, "pace", 1, 4000)
			begins = append(begins, func() { w.begin(t, flow.step, forever, flow.size) })
		}
	}
	bystander := newTenant().start(t)
	r.set(t, rules...)
	for i, begin := range begins {
		begin()
		r.waitMatch(t, rules[i], workers[i].uid)
	}
	for _, flow := range flowLoads {
		bystander.must(t, flow.step, 100, flow.size)
	}
	if bystander.isInLeaf() {
		t.Error("a bystander was paused")
	}
	for _, w := range workers {
		r.waitSteady(t, w)
	}
	checkRates(t, workers, 4*time.Second, 0.25)
}

//guest:only counted
//guest:soak counted-v1
func TestBriefProcessesAreHeldToo(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	useDisk(t)
	w := n.start(t)
	rule := parse(t, "user:%d:writebps:throttle=512k", n.uid)
	r.set(t, rule)
	// A parent's I/O counters take in those of the children that it has reaped.
	w.begin(t, "brief", forever, 128*kib)
	r.waitMatch(t, rule, n.uid)
	// The window has to pay for what the first ones wrote before it: up to a second and a half.
	checkRates(t, []held{{w, rule}}, 20*time.Second, 0.15)
}

//guest:also newest arm64 preempt counted
//guest:quick v2
//guest:soak hybrid
func TestAFastAllocatorDiesAtTheCrossing(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	for _, kind := range []rctl.Kind{rctl.User, rctl.Process} {
		w, subject := startSubject(t, kind)
		r.set(t, parse(t, "%v:memoryuse:sigkill=100m", subject))
		done, errno := w.do(t, "hog", 1, 500*mib)
		peak, _ := w.do(t, "peak", 0, 0)
		t.Logf("%v: killed at %.2f MiB", subject, float64(peak)/mib)
		if done != 0 || errno != unix.EINTR || peak < 95*mib || peak > 110e6 {
			t.Errorf("the allocator ended with %q at %d bytes", errno, peak)
		}
	}
}

// checkPeak adds up what the workers held at their largest.
func checkPeak(t *testing.T, most uint64, workers ...*worker) {
	t.Helper()
	var peak uint64
	for _, w := range workers {
		peak += w.status(t).VmHWM
	}
	if t.Logf("the peak is %.1f MiB", float64(peak)/mib); peak > most {
		t.Errorf("that is over %d MiB", most/mib)
	}
}

//guest:only counted
//guest:soak counted-v1
func TestMemoryDenyBoundsMemory(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	const amount, margin = 40 * mib, 8 * mib
	// Time for the first few penalties.
	const window = 2 * time.Second
	start := func(t *testing.T, kind rctl.Kind) (*worker, rctl.Rule) {
		w, subject := startSubject(t, kind)
		rule := parse(t, "%v:memoryuse:deny=%d", subject, amount)
		r.set(t, rule)
		return w, rule
	}

	for _, kind := range append(groupKinds, rctl.Process) {
		t.Run("paged out/"+kind.String(), func(t *testing.T) {
			useDisk(t)
			w, rule := start(t, kind)
			w.must(t, "touch", 1, 70*mib)
			r.waitMatch(t, rule, w.uid)
			checkPeak(t, amount+margin, w)
		})
	}
	t.Run("held without swap", func(t *testing.T) {
		w, _ := start(t, rctl.User)
		w.begin(t, "touch", 1, 200*mib)
		w.waitPaused(t)
		time.Sleep(window)
		checkPeak(t, amount+margin, w)
		newTenant().start(t).must(t, "touch", 1, 2*amount)
		r.set(t)
		if done, errno := w.finish(t); done != 1 {
			t.Errorf("after the rule was removed: %v", errno)
		}
	})
	t.Run("four allocators", func(t *testing.T) {
		n := newTenant()
		workers := []*worker{n.start(t), n.start(t), n.start(t), n.start(t)}
		r.set(t, parse(t, "user:%d:memoryuse:deny=64m", n.uid))
		for _, w := range workers {
			w.must(t, "data", 1, 200*mib)
		}
		for _, w := range workers {
			w.begin(t, "fill", 1, 200*mib)
		}
		for _, w := range workers {
			w.waitPaused(t)
		}
		time.Sleep(window)
		checkPeak(t, 64*mib+4*margin, workers...)
	})
	t.Run("lowered", func(t *testing.T) {
		w, subject := startSubject(t, rctl.User)
		w.must(t, "touch", 1, 2*amount)
		r.set(t, parse(t, "%v:memoryuse:deny=%d", subject, amount))
		w.expect(t, "touch", mib, 0, unix.ENOMEM)
		w.must(t, "release", 1, 0)
		w.must(t, "touch", 1, mib)
	})
}

//guest:only counted
func TestControllersHoldJails(t *testing.T) {
	tidy(t)
	useDisk(t)
	r, n := commonRig(t), newTenant()
	r.useControllers(t, nil)
	w := n.start(t)
	share := parse(t, "jail:%s:pcpu:deny=30", n.jail)
	r.set(t, share, parse(t, "jail:%s:memoryuse:deny=64m", n.jail), parse(t, "jail:%s:swapuse:deny=8m", n.jail))
	settings := func() string {
		var values []string
		for _, file := range []string{"cpu.max", "memory.high", "memory.swap.max"} {
			values = append(values, jailSetting(n.jail, file))
		}
		return strings.Join(values, ", ")
	}
	if got := settings(); got != "30000, 67108864, 8388608" {
		t.Errorf("the jail's settings are %s", got)
	}
	w.begin(t, "spin", forever, 1000)
	checkRates(t, []held{{w, share}}, 3*time.Second, 0.1)
	if stat := guest.Read(t, jailDir(n.jail)+"/cpu.stat"); strings.Contains(stat, "nr_throttled 0") {
		t.Errorf("the controller never held it:\n%s", stat)
	}
	r.set(t)
	if got := settings(); got != "max, max, max" {
		t.Errorf("without the rules, the jail's settings are %s", got)
	}
}

// The rig fails this on a read through a pointer that an exit has cleared.
//
//guest:only arm64
func TestProcessesExitUnderAPass(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	r.keepPassing(t)
	for range 30 {
		w := n.start(t)
		w.must(t, "fork", 10, 0)
		w.kill()
	}
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 0, rctl.MemoryUse: 0, rctl.VMemoryUse: 0})
}
