//go:build guest

package loader

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"corral/internal/guest"
	"corral/loader/mover"
)

// stallMover leaves the express threads as the only ones that can move a process.
func (h harness) stallMover(t *testing.T) (resume func()) {
	stalled, resumed := make(chan struct{}), make(chan struct{})
	h.mover.Do(func() {
		close(stalled)
		<-resumed
	})
	<-stalled
	resume = sync.OnceFunc(func() { close(resumed) })
	t.Cleanup(resume)
	return resume
}

//guest:only v1 races newest
func TestExpressMoves(t *testing.T) {
	h := openHarness(t, Options{Warm: mover.WarmAlways})
	// The first move opens the destination and describes the cgroups that it leaves.
	prime := func(t *testing.T, cgroup string) {
		h.install(t, "5000:actor cpu,pids "+cgroup)
		guest.WaitInCgroup(t, startAs(t, 5000), "pids", "/"+cgroup)
		guest.WaitForMoves(t, h.options.PinDir)
	}

	t.Run("a move is made without the mover, and counted once", func(t *testing.T) {
		prime(t, "express")
		before, resume := h.stats(t), h.stallMover(t)
		lasting, brief := startAs(t, 5000), guest.StartActor(t, guest.As(5000, "actor"))
		for _, pid := range []int{lasting, brief.Ready()} {
			guest.WaitInCgroup(t, pid, "cpu", "/express")
			guest.WaitInCgroup(t, pid, "pids", "/express")
		}
		brief.Kill()
		resume()
		guest.WaitForMoves(t, h.options.PinDir)
		guest.Must(t, h.Ping())
		after := h.stats(t)
		if after.Placements["exec"] != before.Placements["exec"]+2 || after.LatencyCount != before.LatencyCount+2 || after.Withdrawn != before.Withdrawn {
			t.Errorf("two moves turned %+v into %+v", before, after)
		}
	})
	t.Run("one user's destinations delay nobody else's, and are not made for the dead", func(t *testing.T) {
		h.install(t, "5000:actor pids jobs/%P\n5001:actor pids users/%U")
		var prepared atomic.Int32
		slow := make(chan struct{})
		finish := sync.OnceFunc(func() { close(slow) })
		defer finish()
		beforePrepare.Store(new(func(uid uint32) {
			if uid == 5000 {
				prepared.Add(1)
				<-slow
			}
		}))
		defer beforePrepare.Store(nil)
		for range mover.MaxPreparing + 2 {
			brief := guest.StartActor(t, guest.As(5000, "actor"))
			brief.Ready()
			guest.Must(t, h.Ping())
			brief.Kill()
		}
		guest.WaitInCgroup(t, startAs(t, 5001), "pids", "/users/5001")
		finish()
		last := startAs(t, 5000)
		if guest.WaitInCgroup(t, last, "pids", fmt.Sprint("/jobs/", last)); prepared.Load() != 2 {
			t.Errorf("%d destinations were made for two processes", prepared.Load())
		}
	})
	t.Run("the mover makes up for completions that were overwritten", func(t *testing.T) {
		prime(t, "crowded")
		const moreThanTheCompletions = 70
		before, resume := h.stats(t), h.stallMover(t)
		for range moreThanTheCompletions {
			guest.WaitInCgroup(t, startAs(t, 5000), "pids", "/crowded")
		}
		resume()
		guest.Eventually(t, func() error {
			if counted := h.stats(t).Placements["exec"] - before.Placements["exec"]; counted != moreThanTheCompletions {
				return fmt.Errorf("%d moves are counted", counted)
			}
			return nil
		})
	})
	t.Run("the files of earlier rules are not used", func(t *testing.T) {
		prime(t, "old")
		resume := h.stallMover(t)
		h.install(t, "5000:actor cpu,pids new")
		pid := startAs(t, 5000)
		if cgroup, err := guest.CgroupOf(pid, "pids"); cgroup != "/" {
			t.Errorf("it is in %s (%v)", cgroup, err)
		}
		resume()
		guest.WaitInCgroup(t, pid, "pids", "/new")
	})
}
