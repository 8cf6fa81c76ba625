//go:build guest

package daemon_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

//guest:shares
//guest:also race-detector
//guest:quick v2
//guest:soak v1
func TestPlacement(t *testing.T) {
	r := sharedRig(t, guest.Setup{})
	guest.AddGroup(t, "staff", staff, "bob")
	harmlessCases(r)

	r.with("no event without a move", "alice cpu,pids plain\n@staff pids,memory users/%u/%g/%p\n2003:other pids other", func(r rig) {
		const each = 100
		var loops []*guest.Actor
		for _, uid := range []uint32{alice, bob, carol} {
			actor := r.program(fmt.Sprint("quiet-", uid))
			loop := guest.StartActor(r.t, guest.As(uid, actor, "say", "await-input", "repeat", strconv.Itoa(each), actor, "exit"))
			loop.Ready()
			loops = append(loops, loop)
		}
		guest.WaitForMoves(r.t, r.PinDir)
		// A superseded decision may still be in the ring; a reload reads it.
		r.use(guest.Read(r.t, r.RulesPath))
		execs := func(outcome string) float64 { return r.Metric("corral_execs_total", `outcome="`+outcome+`"`) }
		wakeups, queued, wereInPlace, wereUnmatched := r.Metric("corral_wakeups_total"), execs("queued"), execs("in_place"), execs("unmatched")
		for _, loop := range loops {
			loop.Resume()
		}
		// In parts, each with a deadline of its own.
		for done := each / 2; done <= 2*each; done += each / 2 {
			r.WaitMetric(wereInPlace+float64(done), "corral_execs_total", `outcome="in_place"`)
		}
		r.WaitMetric(wereUnmatched+each, "corral_execs_total", `outcome="unmatched"`)
		if r.Metric("corral_wakeups_total") != wakeups || execs("queued") != queued {
			r.t.Errorf("the execs woke the daemon:\n%s", r.Scrape())
		}
	})

	r.with("counters", "# first\nalice:counted pids counted", func(r rig) {
		placed, timed := r.Metric("corral_placements_total", `cause="exec"`), r.Metric("corral_placement_latency_seconds_count")
		program := r.program("counted")
		for range 3 {
			r.expectPids(r.run(alice, program), "/counted")
		}
		r.use("\n\nalice:counted pids counted")
		for metric, got := range map[string]float64{
			"placements": r.Metric("corral_placements_total", `cause="exec"`) - placed,
			"latencies":  r.Metric("corral_placement_latency_seconds_count") - timed,
			"hits":       r.Metric("corral_classify_rule_hits_total", `cgrules.conf:3"`, `selector="alice:counted"`),
		} {
			if got != 3 {
				r.t.Errorf("%s: %v, want 3", metric, got)
			}
		}
	})

	r.with("a destination is deleted and made again", "alice pids fickle", func(r rig) {
		dir := guest.CgroupDir("pids", "fickle")
		for _, remake := range []bool{false, true, false} {
			actor := guest.StartActor(r.t, guest.As(alice, "actor"))
			r.expectPids(actor.Ready(), "/fickle")
			actor.Kill()
			guest.Eventually(r.t, func() error { return os.Remove(dir) })
			if remake {
				guest.Must(r.t, os.Mkdir(dir, 0o755))
			}
		}
		if log := r.Log(); !strings.Contains(log, "created a destination that cgconfig.conf does not declare") {
			r.t.Errorf("no warning in:\n%s", log)
		}
	})

	r.with("a failed move", "alice cpuset barren", func(r rig) {
		dir, cause := guest.CgroupDir("cpuset", "barren"), "cpuset"
		first := guest.StartActor(r.t, guest.As(alice, "actor"))
		r.expect(first.Ready(), "cpuset", "/barren")
		first.Kill()
		if guest.IsV1() {
			guest.Eventually(r.t, func() error { return os.WriteFile(dir+"/cpuset.cpus", []byte("\n"), 0) })
		} else {
			// A domain beneath a threaded cgroup can hold no process.
			r.use("alice cpuset barren/invalid")
			guest.Must(r.t, os.MkdirAll(dir+"/invalid", 0o755))
			guest.Must(r.t, os.Mkdir(dir+"/threads", 0o755))
			guest.Write(r.t, dir+"/threads/cgroup.type", "threaded")
			cause = "domain invalid"
		}
		const attempts = 10
		failures := r.Metric("corral_placement_failures_total")
		for range attempts {
			r.expect(r.run(alice, "actor"), "cpuset", "/")
		}
		r.WaitMetric(failures+attempts, "corral_placement_failures_total")
		guest.Eventually(r.t, func() error {
			lines := strings.Split(r.Log(), `msg="cannot move a process"`)[1:]
			if len(lines) == 0 || len(lines) > attempts/2 || !strings.Contains(strings.SplitN(lines[0], "cause=", 2)[1], cause) {
				return fmt.Errorf("want a few lines that blame %q, got %q", cause, lines)
			}
			return nil
		})
	})

	r.with("a refused reload", "alice pids old", func(r rig) {
		guest.Write(r.t, r.RulesPath, "alice pids new\nbob pids\nbob pdis x")
		result := guest.Run(r.t, exec.Command("corral", "reload"))
		if result.Status != 1 || !strings.Contains(result.Stderr, "cgrules.conf:2:1: ") || !strings.Contains(result.Stderr, `cgrules.conf:3:5: unknown controller "pdis"; did you mean "pids"?`) {
			r.t.Errorf("corral reload: %+v", result)
		}
		r.expectPids(r.run(alice, "actor"), "/old")
		if r.Metric("corral_config_last_reload_successful") != 0 || !strings.Contains(guest.MustRun(r.t, "corral", "status"), "the last reload was refused") {
			r.t.Error("the refusal does not show in the metrics and the status")
		}
		if result := guest.Run(r.t, guest.As(alice, "corral", "reload")); result.Status != 1 || !strings.Contains(result.Stderr, "only root") {
			r.t.Errorf("a user's reload: %+v", result)
		}
	})

	r.with("signals reload", "", func(r rig) {
		pid := r.run(alice, "actor")
		for _, signal := range []syscall.Signal{syscall.SIGHUP, syscall.SIGUSR2} {
			guest.Write(r.t, r.RulesPath, fmt.Sprintf("alice pids signal-%d", signal))
			guest.Must(r.t, syscall.Kill(r.PID(), signal))
			guest.WaitInCgroup(r.t, pid, "pids", fmt.Sprintf("/signal-%d", signal))
		}
	})

	r.with("the mover is real-time", "", func(r rig) {
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", r.PID()))
		guest.Must(r.t, err)
		realTime := 0
		for _, thread := range threads {
			tid, _ := strconv.Atoi(thread.Name())
			if attr, err := unix.SchedGetAttr(tid, 0); err == nil && attr.Policy == unix.SCHED_FIFO && attr.Priority == 1 {
				realTime++
			}
		}
		if realTime == 0 {
			r.t.Error("no thread runs at SCHED_FIFO")
		}
	})
}

//guest:shares
//guest:quick v1
func TestV1OverlappingMovesKeepEveryHierarchy(t *testing.T) {
	r := sharedRig(t, guest.Setup{Rules: "*:first cpu by-first\n*:second pids by-second"})
	guest.Must(t, syscall.Kill(r.PID(), syscall.SIGSTOP))
	pid := r.run(alice, r.program("first"), "daemonize", "exec", r.program("second"))
	guest.Must(t, syscall.Kill(r.PID(), syscall.SIGCONT))
	r.expect(pid, "cpu", "/by-first")
	r.expect(pid, "pids", "/by-second")
}

//guest:quick v1
func TestV1HybridWithOnlyUnder(t *testing.T) {
	unified := filepath.Join(guest.Dir(t), "unified")
	guest.Must(t, os.Mkdir(unified, 0o755))
	guest.Must(t, unix.Mount("cgroup2", unified, "cgroup2", 0, ""))
	guest.Must(t, os.MkdirAll(unified+"/scope/start", 0o755))
	t.Cleanup(func() {
		for _, cgroup := range []string{"/scope/start", "/scope/two", "/scope"} {
			guest.Eventually(t, func() error { return os.Remove(unified + cgroup) })
		}
		guest.Must(t, unix.Unmount(unified, unix.MNT_DETACH))
	})
	inScope := func() *exec.Cmd {
		start, err := os.Open(unified + "/scope/start")
		guest.Must(t, err)
		t.Cleanup(func() { _ = start.Close() })
		command := guest.As(2001, "actor")
		command.SysProcAttr.UseCgroupFD, command.SysProcAttr.CgroupFD = true, int(start.Fd())
		return command
	}
	early, outsider := guest.StartActor(t, inScope()).Ready(), guest.StartActor(t, guest.As(alice, "actor")).Ready()

	r := newRig(t, guest.Setup{PlacesOnly: true, Rules: "* pids one\n% cgroup two", Flags: []string{"--only-under", "/scope", "--cgroup-root", "/scope"}})
	for _, pid := range []int{early, r.start(inScope())} {
		r.expectPids(pid, "/scope/one")
		r.expect(pid, "unified", "/scope/two")
	}
	for _, pid := range []int{outsider, r.run(alice, "actor"), os.Getpid()} {
		r.expectPids(pid, "/")
	}
}

//guest:quick v2
func TestV2DryRunChangesNothing(t *testing.T) {
	r := newRig(t, guest.Setup{Rules: "alice pids dry/%u", Config: "group declared { pids { pids.max = 5; } }", Flags: []string{"--dry-run"}})
	pid := r.run(alice, "actor")
	guest.Eventually(t, func() error {
		if log := r.Log(); !strings.Contains(log, "would move a process") || !strings.Contains(log, "destination=/dry/alice") {
			return fmt.Errorf("the log has no decision:\n%s", log)
		}
		return nil
	})
	if cgroup, _ := guest.CgroupOf(pid, "pids"); cgroup != "/" || r.Metric("corral_placements_total") == 0 {
		t.Errorf("the process is in %s, or its move was not counted", cgroup)
	}
	for _, path := range []string{guest.CgroupDir("pids", "dry"), guest.CgroupDir("pids", "declared"), r.PinDir} {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s was made", path)
		}
	}
}
