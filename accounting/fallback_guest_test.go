//go:build guest

package accounting

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/rules/rctl"
)

// On one CPU the daemon would wait for the task, so the clock is not counted. The window is long for that.
//
//guest:only v2
func TestARealTimeTaskIsHeldInSpiteOfCPUMax(t *testing.T) {
	tidy(t)
	r, n := commonRig(t), newTenant()
	r.useControllers(t, nil)
	w, rule := n.start(t), parse(t, "jail:%s:pcpu:deny=10", n.jail)
	r.set(t, rule)
	guest.Must(t, unix.SchedSetAttr(w.pid, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1}, 0))
	w.begin(t, "spin", forever, 1000)
	// From the start of one turn to that of another: a turn can run long here, and is paid for by the pause after it.
	nextTurn := func() (used float64, at time.Time) {
		w.waitPaused(t)
		used = w.flow(t, rctl.PCPU)
		guest.Eventually(t, func() error { return within(rule, w.flow(t, rctl.PCPU)-used, 0.1, math.Inf(1)) })
		return used, time.Now()
	}
	before, began := nextTurn()
	time.Sleep(10 * time.Second)
	after, ended := nextTurn()
	guest.Must(t, within(rule, (after-before)/ended.Sub(began).Seconds(), 8, 12))
}

//guest:only counted
func TestThreadedCgroupsArePausedThreadByThread(t *testing.T) {
	tidy(t)
	r, n := commonRig(t), newTenant()
	w := n.start(t)
	w.must(t, "thread", 2, 0)
	// As libvirt has a machine: each thread in a cgroup of its own.
	threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", w.pid))
	homes := map[int]string{}
	for i, thread := range threads {
		var id int
		_, _ = fmt.Sscan(thread.Name(), &id)
		homes[id] = fmt.Sprintf("%s/vcpu%d", n.jail, i)
		guest.Must(t, os.Mkdir(jailDir(homes[id]), 0o755))
		guest.Write(t, filepath.Join(jailDir(homes[id]), "cgroup.type"), "threaded")
		guest.Write(t, filepath.Join(jailDir(homes[id]), "cgroup.threads"), thread.Name())
	}
	rule := parse(t, "user:%d:pcpu:deny=10", n.uid)
	r.set(t, rule)
	w.begin(t, "spin", forever, 1000)
	for id, home := range homes {
		guest.WaitInCgroup(t, id, "", fmt.Sprintf("%s/corral.pause.%s.%d", home, r.freezer.Tag(), w.pid))
		guest.WaitPaused(t, id)
	}
	r.waitSteady(t, held{w, rule})
	before := w.flow(t, rctl.PCPU)
	time.Sleep(3 * time.Second)
	if err := near(rule, (w.flow(t, rctl.PCPU)-before)/3, 10, 0.1); err != nil || len(homes) != 3 {
		t.Error(err, homes)
	}
	r.set(t)
	for id, home := range homes {
		guest.WaitInCgroup(t, id, "", home)
	}
}

//guest:quick v1
func TestAnAmountOfZeroSuspends(t *testing.T) {
	tidy(t)
	r := commonRig(t)
	for _, kind := range append(groupKinds, rctl.Process) {
		idle, subject := startSubject(t, kind)
		bystander := newTenant().start(t)
		r.set(t, parse(t, "%v:pcpu:deny=0", subject))
		if !idle.isInLeaf() {
			t.Errorf("%v: a process that sleeps is not suspended at once", kind)
		}
		idle.waitPaused(t)
		if kind == rctl.User {
			late := startRoot(t)
			late.begin(t, "setuid", 1, int64(idle.uid))
			late.waitPaused(t)
		}
		used := idle.flow(t, rctl.PCPU)
		idle.begin(t, "spin", 1, 1000)
		if bystander.must(t, "spin", 1, 300000); idle.flow(t, rctl.PCPU) != used || bystander.isInLeaf() {
			t.Errorf("%v: it has run, or a bystander was paused", kind)
		}
		r.set(t)
		_, err := r.RemoveProcessRules(func(rctl.Rule) bool { return true })
		guest.Must(t, err)
		if done, errno := idle.finish(t); done != 1 || idle.isInLeaf() {
			t.Errorf("%v: without the rule it ended with %q", kind, errno)
		}
	}
}
