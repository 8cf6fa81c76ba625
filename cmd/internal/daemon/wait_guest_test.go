//go:build guest

package daemon_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

const waitTimeout = 3 * time.Second

var inFirst = regexp.MustCompile(`(?m)^(0:|\d+:pids):/first$`)

// placedFirst runs a program that reads its cgroup as the first thing that it does.
func placedFirst(uid uint32, program string, words ...string) (bool, error) {
	output, err := guest.As(uid, program, append(words, "where", "exit")...).Output()
	return inFirst.Match(output), err
}

func (r rig) expectPlacedFirst(uid uint32, program string, want bool) {
	r.t.Helper()
	if placed, err := placedFirst(uid, program); err != nil || placed != want {
		r.t.Errorf("%s of uid %d: placed first is %v, want %v (%v)", program, uid, placed, want, err)
	}
}

func (r rig) waits(outcome string) float64 {
	return r.Metric("corral_exec_waits_total", `outcome="`+outcome+`"`)
}

// startWaiting returns once the exec is held. Go's own start of a process would wait for that.
func (r rig) startWaiting(program string) *exec.Cmd {
	command := guest.As(alice, "actor", "exec", program, "where", "exit")
	guest.Must(r.t, command.Start())
	guest.Eventually(r.t, func() error {
		if place, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", command.Process.Pid)); !strings.Contains(string(place), "fanotify") {
			return fmt.Errorf("it is in %s", place)
		}
		return nil
	})
	return command
}

func newWaitRig(t *testing.T) (r rig, program string) {
	guest.RemoveNewCgroups(t)
	r = newRig(t, guest.Setup{PlacesOnly: true, Flags: []string{"--warm", "never", "--wait-timeout", waitTimeout.String()}})
	program = r.program("awaited")
	r.use("alice:" + program + " pids first wait")
	return r, program
}

//guest:only v1
//guest:quick v1
//guest:soak newest
func TestWait(t *testing.T) {
	r, program := newWaitRig(t)
	rule := "alice:" + program + " pids first wait"
	r.with("on a cold lock", rule, func(r rig) {
		placed := r.waits("placed")
		for range 5 {
			r.expectPlacedFirst(alice, program, true)
		}
		r.expectPlacedFirst(bob, program, false)
		if got := r.waits("placed") - placed; got != 5 {
			r.t.Errorf("%v waits were counted", got)
		}
	})

	script, link, lends := r.dir+"/script", r.dir+"/link", r.program("lends")
	r.with("scripts, links and setuid", fmt.Sprintf("*:%s pids first wait\n*:%s pids first wait\nbob:%s pids first wait", script, link, lends), func(r rig) {
		plain := r.program("plain")
		guest.Must(r.t, errors.Join(os.WriteFile(script, []byte("#!/bin/sh\nwhile read line; do echo $line; done </proc/self/cgroup"), 0o755),
			os.Symlink(plain, link), os.Chown(lends, bob, bob), os.Chmod(lends, os.ModeSetuid|0o755)))
		r.use(guest.Read(r.t, r.RulesPath))
		for _, path := range []string{script, link, lends} {
			r.expectPlacedFirst(alice, path, true)
		}
		r.expectPlacedFirst(alice, plain, false)
	})

	r.with("an upgrade", rule, func(r rig) {
		guest.Must(r.t, os.Rename(r.program("awaited.dpkg-new"), program))
		guest.Eventually(r.t, func() error {
			before := r.waits("placed")
			if _, err := placedFirst(alice, program); err != nil || r.waits("placed") == before {
				return errors.Join(errors.New("the new file is not held"), err)
			}
			return nil
		})
	})

	broken := filepath.Join(r.dir, "broken")
	guest.Must(t, os.WriteFile(broken, []byte("no program"), 0o755))
	r.with("an exec that fails", "*:"+broken+" pids first wait,inherit", func(r rig) {
		own, _ := guest.CgroupOf(os.Getpid(), "pids")
		placed := r.waits("placed")
		pid := r.run(alice, "actor", "try-exec", broken)
		r.WaitMetric(placed+1, "corral_exec_waits_total", `outcome="placed"`)
		guest.WaitInCgroup(r.t, pid, "pids", own)
	})

	r.with("a stopped daemon", rule, func(r rig) {
		expired := r.waits("expired")
		r.whileStopped(func() {
			r.expectPlacedFirst(bob, program, false)
			killed := r.startWaiting(program)
			var info unix.Siginfo
			if err := unix.Waitid(unix.P_PID, killed.Process.Pid, &info, unix.WSTOPPED|unix.WNOHANG, nil); err != nil || info.Signo != 0 {
				r.t.Errorf("its parent saw a stop: %v", err)
			}
			guest.Must(r.t, killed.Process.Signal(unix.SIGTERM))
			if _ = killed.Wait(); killed.ProcessState.String() != "signal: terminated" {
				r.t.Errorf("it ended with %v", killed.ProcessState)
			}
			r.expectPlacedFirst(alice, program, false)
		})
		r.WaitMetric(expired+1, "corral_exec_waits_total", `outcome="expired"`)
		if r.waits("expired") != expired+1 || !strings.Contains(r.Log(), "its wait timed out") {
			r.t.Errorf("%v expiries were counted", r.waits("expired")-expired)
		}
	})

	r.with("storms, stops and a kill", rule, func(r rig) { r.stormWaits(program, 200, 0) })
}

// stormWaits checks that each exec is placed first, or was let go by a timeout or the daemon's death.
// It ends with the daemon killed.
func (r rig) stormWaits(program string, execs, restarts int) {
	random := rand.New(rand.NewPCG(16, uint64(execs)))
	for round := range restarts + 1 {
		if round > 0 {
			r.Start()
		}
		expired := r.waits("expired")
		var late atomic.Int64
		var workers sync.WaitGroup
		spacing := []time.Duration{0, 0, 0, 30 * time.Millisecond}
		for _, gap := range spacing {
			workers.Go(func() {
				for range execs / (restarts + 1) / len(spacing) {
					// Not straight from Go, whose vfork would keep this test from running meanwhile.
					placed, err := placedFirst(alice, "actor", "exec", program)
					if err != nil {
						r.t.Error(err)
					} else if !placed {
						late.Add(1)
					}
					time.Sleep(gap)
				}
			})
		}
		for _, longest := range []time.Duration{waitTimeout / 3, waitTimeout / 3, 2 * waitTimeout} {
			time.Sleep(time.Duration(random.Int64N(int64(time.Second))))
			r.whileStopped(func() { time.Sleep(longest/2 + time.Duration(random.Int64N(int64(longest/4)))) })
		}
		workers.Wait()
		r.WaitMetric(expired+float64(late.Load()), "corral_exec_waits_total", `outcome="expired"`)
		r.t.Logf("round %d: %v ran before they were placed, and %v waits expired", round, late.Load(), r.waits("expired")-expired)

		guest.Must(r.t, unix.Kill(r.PID(), unix.SIGSTOP))
		waiting := r.startWaiting(program)
		time.Sleep(time.Duration(random.Int64N(int64(waitTimeout / 10))))
		r.Stop(unix.SIGKILL)
		guest.Must(r.t, waiting.Wait())
		guest.Eventually(r.t, func() error {
			if guest.Run(r.t, exec.Command("sh", "-c", "grep -s '(exec-gate) [^Z]' /proc/[0-9]*/stat")).Stdout != "" {
				return errors.New("the keeper is still running")
			}
			return nil
		})
		r.expectPlacedFirst(alice, program, false)
	}
}
