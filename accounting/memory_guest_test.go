//go:build guest

package accounting

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"corral/accounting/events"
	"corral/accounting/freezer"
	"corral/internal/guest"
	"corral/rules/rctl"
)

// checkShown compares every figure that is shown for a rule with the real use.
func (r *rig) checkShown(t *testing.T, rule rctl.Rule, w *worker, want float64) {
	t.Helper()
	usage, err := r.Usage(rule.Subject)
	guest.Must(t, err)
	snapshot, err := r.Snapshot()
	guest.Must(t, err)
	limit := snapshot.Limits[slices.IndexFunc(snapshot.Limits, func(l Limit) bool { return l.Rule == rule })]
	applied, err := r.applicable(w.subject())
	guest.Must(t, err)
	guest.Must(t, errors.Join(near("the snapshot's", limit.Totals[0].Usage, want, 0.1), near("the usage", usage[rule.Resource], want, 0.1),
		near("the process's budget", applied[slices.IndexFunc(applied, func(a RuleUsage) bool { return a.Rule == rule })].Usage, want, 0.1)))
}

func (r *rig) checkUnmatched(t *testing.T, w *worker) {
	t.Helper()
	if told := r.told(func(m events.Event) bool { return m.RUID == w.uid }); len(told) > 0 || w.isInLeaf() {
		t.Fatalf("within the amount, it was paused or matched: %+v", told)
	}
}

//guest:also newest arm64 race-detector
//guest:quick v2
func TestASharedPageCountsOnce(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	for _, kind := range groupKinds {
		if kind == rctl.LoginClass && guest.Machine() == "arm64" {
			continue
		}
		t.Run(kind.String(), func(t *testing.T) {
			w, subject := startSubject(t, kind)
			kill := parse(t, "%v:memoryuse:sigkill=50m", subject)
			r.set(t, kill, parse(t, "%v:memoryuse:deny=50m", subject))
			w.must(t, "touch", 1, 30*mib)
			w.must(t, "fork", 4, 0)
			w.must(t, "hog", 5, mib)
			r.checkShown(t, kill, w, 31*mib)
			r.checkUnmatched(t, w)

			// Copies change no count of the kernel's.
			r.set(t, kill)
			w.expect(t, "copy", 0, 0, unix.EINTR)
			if match := r.waitMatch(t, kill, w.uid)[0]; match.PID == w.pid || len(w.children(t)) != 4 {
				t.Errorf("the match is %+v, and %d children are left", match, len(w.children(t)))
			}
		})
	}
}

func TestSharedMappingsAreCountedAndBlamedOnWhoGrew(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	rule := parse(t, "%v:memoryuse:sigkill=64m", n.subject(rctl.LoginClass))
	r.set(t, rule)
	early, late := n.start(t), tenant{uid: n.uid + 1}.start(t)
	early.must(t, "touch", 1, 30*mib)
	late.begin(t, "share", 1, 200*mib)
	late.waitKilled(t, unix.SIGKILL)
	t.Logf("killed at %.1f MiB", r.waitMatch(t, rule, late.uid)[0].Usage/mib)
	early.must(t, "touch", 1, mib)
}

func jailMemory(t *testing.T, jail, file string) float64 {
	amount, err := strconv.ParseFloat(jailSetting(jail, file), 64)
	guest.Must(t, err)
	return amount
}

//guest:also newest
//guest:quick v2
func TestV2AJailIsMeasuredByItsController(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	r.useControllers(t, nil)
	useDisk(t)
	n := newTenant()
	rule := parse(t, "jail:%s:memoryuse:sigkill=32m", n.jail)
	r.set(t, rule)
	w := n.start(t)
	// Page cache is left out.
	w.must(t, "append", 40, mib)
	w.must(t, "memfd", 10, mib)
	w.must(t, "touch", 1, 10*mib)
	r.checkShown(t, rule, w, 20.5*mib)
	r.checkUnmatched(t, w)
}

//guest:only counted
func TestAMemfdInAJailIsBounded(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	r.useControllers(t, nil)
	t.Run("by a signal", func(t *testing.T) {
		n := newTenant()
		r.set(t, parse(t, "jail:%s:memoryuse:sigkill=100m", n.jail))
		w := n.start(t)
		w.begin(t, "memfd", 1000, 256*kib)
		w.waitKilled(t, unix.SIGKILL)
		t.Logf("the peak is %.1f MiB", jailMemory(t, n.jail, "memory.peak")/mib)
		guest.Must(t, near("the peak", jailMemory(t, n.jail, "memory.peak"), 105*mib, 0.048))
	})
	t.Run("by deny", func(t *testing.T) {
		n := newTenant()
		r.set(t, parse(t, "jail:%s:memoryuse:deny=64m", n.jail))
		w := n.start(t)
		w.begin(t, "memfd", 1000, 256*kib)
		r.waitHeld(t, w)
		t.Logf("it is held at %.1f MiB", jailMemory(t, n.jail, "memory.current")/mib)
		guest.Must(t, near("the use", jailMemory(t, n.jail, "memory.current"), 64*mib, 0.1))
		small := n.start(t)
		if small.must(t, "touch", 1, 4*mib); small.isInLeaf() {
			t.Error("a small process was held")
		}
		w.kill()
		guest.Eventually(t, func() error { return near("memory.high", jailMemory(t, n.jail, "memory.high"), 64*mib, 0) })
	})
}

func (r *rig) waitHeld(t *testing.T, w *worker) {
	t.Helper()
	guest.Eventually(t, func() error {
		if held := r.Held(); !slices.ContainsFunc(held, func(h freezer.Held) bool { return h.PID == w.pid && h.Command == "consume" && h.UID == w.uid }) {
			return fmt.Errorf("held are %+v", held)
		}
		return nil
	})
}

//guest:also race-detector
//guest:quick v2
func TestAPausedProcessCanBeStoppedAndInterrupted(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	for limit, step := range map[string]string{"memoryuse:deny=32m": "touch", "writebps:throttle=0": "write"} {
		t.Run(limit, func(t *testing.T) {
			count, size := int64(1), int64(200*mib)
			if step == "write" {
				useDisk(t)
				count, size = forever, 64*kib
			}
			n := newTenant()
			w := n.start(t)
			w.must(t, "catch", 1, int64(unix.SIGINT))
			r.set(t, parse(t, "user:%d:%s", n.uid, limit))
			w.begin(t, step, count, size)
			if step == "touch" {
				r.waitHeld(t, w)
				small := n.start(t)
				if small.must(t, "touch", 4, mib); small.isInLeaf() {
					t.Error("a small process was held")
				}
			}
			w.waitPaused(t)
			guest.Must(t, unix.Kill(w.pid, unix.SIGTSTP))
			guest.Eventually(t, func() error {
				if stat, _ := w.proc(t).Stat(); stat.State != "T" {
					return fmt.Errorf("its state is %s", stat.State)
				}
				return nil
			})
			guest.Must(t, unix.Kill(w.pid, unix.SIGCONT))
			w.waitPaused(t)
			guest.Must(t, unix.Kill(w.pid, unix.SIGINT))
			w.waitKilled(t, -1)
		})
	}
}

func TestManySmallProcessesAreHeldToo(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	rule := parse(t, "user:%d:memoryuse:deny=40m", n.uid)
	r.set(t, rule)
	var last *worker
	for range 12 {
		last = n.start(t)
		if last.begin(t, "touch", 1, 4*mib); r.now(t, rule.Subject)[rctl.MemoryUse] < 36*mib {
			_, _ = last.finish(t)
		}
	}
	guest.Eventually(t, func() error {
		if len(r.Held()) == 0 {
			return errors.New("none is held")
		}
		return nil
	})
}

func TestV2ACapThatFailedIsTriedAgain(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	var calls atomic.Int32
	var writable atomic.Bool
	r.useControllers(t, func() error {
		if calls.Add(1) <= 2 || !writable.Load() {
			return os.ErrNotExist
		}
		return nil
	})
	waitHeldBy := func(want string) {
		guest.Eventually(t, func() error {
			usages, err := r.applicable(n.subject(rctl.Jail))
			if err == nil && usages[0].HeldBy != want {
				err = fmt.Errorf("it is held by %s, want %s", usages[0].HeldBy, want)
			}
			return err
		})
	}
	r.set(t, parse(t, "jail:%s:pcpu:deny=30", n.jail))
	waitHeldBy("the freezer")
	writable.Store(true)
	waitHeldBy("cpu.max on " + n.jail)
	guest.Eventually(t, func() error {
		if quota := jailSetting(n.jail, "cpu.max"); quota != "30000" {
			return fmt.Errorf("cpu.max is %s", quota)
		}
		return nil
	})
}
