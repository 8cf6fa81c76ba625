//go:build guest

package loader

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"corral/bpf/classify"
	"corral/internal/guest"
	"corral/internal/pins"
	"corral/loader/matcher"
	"corral/loader/mover"
)

const forkers, eachForks = 6, 50

// startStorm readies testdata/programs/storm.c, crowded on two CPUs.
func startStorm(t *testing.T, words ...string) *guest.Actor {
	storm := guest.StartActor(t, exec.Command("taskset", append([]string{"3", "storm", fmt.Sprint(forkers), fmt.Sprint(eachForks), "2000"}, words...)...))
	storm.Ready()
	return storm
}

func rage(storm *guest.Actor) {
	storm.Resume()
	storm.Ready()
}

func waitPopulation(t *testing.T, cgroup string, want int) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := len(strings.Fields(guest.Read(t, guest.CgroupDir("pids", cgroup)+"/cgroup.procs"))); got != want {
			return fmt.Errorf("%s has %d processes, want %d", cgroup, got, want)
		}
		return nil
	})
}

//guest:only preempt newest-preempt newest-no-lsm
func TestEveryProcessIsPlacedUnderPreemption(t *testing.T) {
	h := openHarness(t, Options{})
	job := guest.CopyActor(t, guest.Dir(t)+"/job")
	h.install(t, "5000 pids by-uid\n*:job pids by-program")
	// Someone has put this one elsewhere since, and catching up is no reason to undo that.
	bystander := startAs(t, 5000)
	guest.WaitInCgroup(t, bystander, "pids", "/by-uid")
	first := guest.StartActor(t, exec.Command(job))
	guest.WaitInCgroup(t, first.Ready(), "pids", "/by-program")
	first.Kill()
	guest.Must(t, h.Scan(t.Context()))
	guest.Write(t, guest.CgroupDir("pids", "cgroup.procs"), fmt.Sprint(bystander))

	for cgroup, words := range map[string][]string{"by-uid": {"setuid", "5000"}, "by-program": {"exec", job}} {
		storm := startStorm(t, words...)
		rage(storm)
		waitPopulation(t, cgroup, forkers*eachForks)
		storm.Kill()
	}
	guest.WaitInCgroup(t, bystander, "pids", "/")
	stats := h.stats(t)
	if skipped := stats.Lost["missed_run"]; stats.Scans != 1 || guest.Machine() == "newest-no-lsm" && skipped == 0 {
		t.Errorf("%d scans and %d skipped runs", stats.Scans, skipped)
	}
}

//guest:only newest-preempt newest-no-lsm
func TestStickinessSurvivesSkippedForksAndExits(t *testing.T) {
	h := openHarness(t, Options{})
	job := guest.CopyActor(t, guest.Dir(t)+"/job")
	h.install(t, "*:job pids moved")
	guest.Must(t, h.Scan(t.Context()))
	skipped := func(program string) bool {
		return h.kernel.MissesOf(func(name string) bool { return name == program }) > 0
	}
	guest.Eventually(t, func() error {
		storm := startStorm(t, "exec", job, "child", "child", "exit")
		guest.Must(t, h.Stick(storm.PID, StickyDescendants))
		rage(storm)
		storm.Kill()
		if !skipped(classify.ClassifyProgOnFork) || !skipped(classify.ClassifyProgOnExit) {
			return errors.New("the kernel has not skipped both a fork and an exit")
		}
		return nil
	})
	// A scan that overlaps an exit queues a decision, and withdraws it.
	if stats := h.stats(t); stats.Execs["queued"] != 0 || stats.Wakeups != stats.Withdrawn {
		t.Errorf("a sticky process's descendant was to be moved: %+v", stats)
	}
	guest.Eventually(t, func() error {
		if pids, err := pins.Keys[uint32](h.kernel.Table(classify.ClassifyMapProcesses)); err != nil || len(pids) > 0 {
			return errors.Join(fmt.Errorf("the dead are remembered: %v", pids), err)
		}
		return nil
	})
}

//guest:also newest
func TestAPidsNextOwnerIsNotSticky(t *testing.T) {
	h := openHarness(t, Options{})
	h.install(t, "5000 pids moved")
	guest.Eventually(t, func() error {
		first := guest.StartActor(t, exec.Command("actor"))
		pid := first.Ready()
		first.Kill()
		// As a skipped exit leaves it.
		guest.Must(t, h.kernel.Table(classify.ClassifyMapProcesses).Put(uint32(pid), &matcher.Decision{Sticky: classify.ClassifyStickySTICKY_SELF}))
		guest.Write(t, "/proc/sys/kernel/ns_last_pid", fmt.Sprint(pid-1))
		if next := startAs(t, 5000); next != pid {
			return fmt.Errorf("got pid %d, want %d", next, pid)
		}
		guest.WaitInCgroup(t, pid, "pids", "/moved")
		return nil
	})
}

//guest:only preempt
func TestACPUMayGoAndComeBack(t *testing.T) {
	const online = "/sys/devices/system/cpu/cpu3/online"
	h := openHarness(t, Options{Warm: mover.WarmAlways})
	h.install(t, "5000:actor pids moved")
	placeOn := func(cpus string) {
		for range 5 {
			guest.WaitInCgroup(t, guest.StartActor(t, guest.As(5000, "taskset", "-c", cpus, "actor")).Ready(), "pids", "/moved")
		}
	}
	placeOn("3")
	guest.Write(t, online, "0")
	t.Cleanup(func() { guest.Write(t, online, "1") })
	placeOn("2-4")
	guest.Write(t, online, "1")
	placeOn("3")

	// A daemon that starts without the CPU has no express thread there.
	guest.Write(t, online, "0")
	h.stop()
	h = openHarness(t, Options{Warm: mover.WarmAlways})
	h.install(t, "5000:actor pids moved")
	guest.Write(t, online, "1")
	placeOn("3")
}
