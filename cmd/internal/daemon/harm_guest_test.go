//go:build guest

package daemon_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/rules/source"
)

// adopt moves a process as a launcher does.
func (r rig) adopt(pid int, cgroup string) {
	r.t.Helper()
	dir := guest.CgroupDir("pids", cgroup)
	guest.Must(r.t, os.MkdirAll(dir, 0o755))
	guest.Write(r.t, dir+"/cgroup.procs", strconv.Itoa(pid))
}

func (r rig) whileStopped(work func()) {
	guest.Must(r.t, unix.Kill(r.PID(), unix.SIGSTOP))
	defer func() { guest.Must(r.t, unix.Kill(r.PID(), unix.SIGCONT)) }()
	work()
}

// harmlessCases share the daemon of TestPlacement.
func harmlessCases(r rig) {
	r.with("a later move cancels a pending one", "*:payload pids plain\n*:own pids apps/%P", func(r rig) {
		for _, name := range []string{"payload", "own"} {
			program := r.program(name)
			var late int
			r.whileStopped(func() {
				late = r.run(alice, program)
				r.adopt(late, "launcher")
			})
			r.expectPids(late, "/launcher")
			for range 6 {
				pid := guest.Start(r.t, guest.As(alice, program))
				r.adopt(pid, "docker/c1")
				r.expectPids(pid, "/docker/c1")
			}
		}
	})

	r.with("keep", "*:viewer pids capped keep\n*:loose pids capped", func(r rig) {
		displaced := r.Metric("corral_displacements_total")
		loose, kept := r.run(alice, r.program("loose")), r.run(alice, r.program("viewer"))
		r.expectPids(loose, "/capped")
		r.expectPids(kept, "/capped")
		r.adopt(loose, "app")
		r.adopt(kept, "app")
		guest.WaitInCgroup(r.t, kept, "pids", "/capped")
		r.WaitMetric(displaced+2, "corral_displacements_total")
		r.expectPids(loose, "/app")
		if !strings.Contains(r.Log(), fmt.Sprintf("displaced from its rule's destination\" pid=%d", loose)) {
			r.t.Error("the displacement is not in the log")
		}

		returned, began := r.Metric("corral_displacements_undone_total"), time.Now()
		for time.Since(began) < 3*time.Second {
			r.adopt(kept, "app")
			time.Sleep(20 * time.Millisecond)
		}
		guest.WaitInCgroup(r.t, kept, "pids", "/capped")
		if count := r.Metric("corral_displacements_undone_total") - returned; count > 8+time.Since(began).Seconds()/4 {
			r.t.Errorf("two managers moved it %v times", count)
		}

		contained, sticky := r.run(alice, r.program("viewer2"), "exec", r.dir+"/viewer"), r.run(alice, r.dir+"/viewer")
		r.expectPids(contained, "/capped")
		r.adopt(contained, "docker/c2")
		guest.MustRun(r.t, "cgclassify", "--sticky", "-g", "pids:app", strconv.Itoa(sticky))
		witness := r.run(alice, r.dir+"/viewer")
		r.expectPids(witness, "/capped")
		r.adopt(witness, "app")
		guest.WaitInCgroup(r.t, witness, "pids", "/capped")
		r.expectPids(contained, "/docker/c2")
		r.expectPids(sticky, "/app")
	})

	r.with("a name that the caller chose", "bob:backup pids admin inherit\nalice:locate pids index\nbob pids programs/%p", func(r rig) {
		lend := func(name, link string, mode os.FileMode) string {
			program, link := r.program(name), filepath.Join(r.dir, link)
			guest.Must(r.t, errors.Join(os.Chown(program, bob, bob), os.Chmod(program, mode|0o755), os.Symlink(program, link)))
			return link
		}
		lent, own := r.run(alice, lend("lends-uid", "backup", os.ModeSetuid)), r.run(alice, lend("lends-gid", "locate", os.ModeSetgid))
		for range 2 {
			r.expectPids(lent, "/programs/lends-uid")
			r.expectPids(own, "/index")
			r.use(guest.Read(r.t, r.RulesPath))
		}
		if explained := guest.MustRun(r.t, "corral", "explain", strconv.Itoa(lent)); !strings.Contains(explained, "only its caller named it backup") {
			r.t.Error(explained)
		}
	})

	r.with("pids of another namespace", "alice pids plain", func(r rig) {
		host := r.run(alice, "actor")
		r.adopt(r.run(0, "actor"), "job")
		inside := guest.MustRun(r.t, "unshare", "-pf", "--mount-proc", "sh", "-ec", fmt.Sprintf(
			`echo %d >/proc/sys/kernel/ns_last_pid; sleep 60 & cgclassify --sticky -g pids:job $!; grep -c :/job /proc/$!/cgroup
			rctl -a process:$!:nthr:log=9; rctl process:$!; rctl -r process:$!; rctl -u process:%d 2>/dev/null || echo refused`, host-1, r.PID()))
		if want := fmt.Sprintf("1\nprocess:%d:nthr:log=9\nrefused\n", host); inside != want {
			r.t.Errorf("inside, it printed %q, want %q", inside, want)
		}
		r.use("alice pids other")
		r.expectPids(host, "/other")
	})

	r.t.Run("a login name of digits", func(t *testing.T) {
		r.t = t
		guest.AddUser(t, "20240117", 2077)
		r.use("20240117 pids numbered")
		r.expectPids(r.run(2077, "actor"), "/numbered")
	})
}

// isWarming reports whether the lock is kept warm after a move.
func (r rig) isWarming() bool {
	r.expectPids(r.run(bob, "actor"), "/plain")
	before := r.Metric("corral_cgroup_lock_wait_seconds_total")
	// The warming writes are added up once a second.
	time.Sleep(1500 * time.Millisecond)
	return r.Metric("corral_cgroup_lock_wait_seconds_total") > before
}

//guest:only races newest-no-lsm
func TestMovesCostOtherProcessesNothing(t *testing.T) {
	guest.RemoveNewCgroups(t)
	r := newRig(t, guest.Setup{PlacesOnly: true, Config: `group far { cpuset { cpuset.mems = 1; } } group slow { cpu { cpu.max = "10000 100000"; } }`})
	r.with("a vfork parent keeps its memory", "*:sleep cpuset far\nalice cpuset far", func(r rig) {
		for _, uid := range []string{"0", strconv.Itoa(alice)} {
			placed := r.Metric("corral_placements_total", `cause="exec"`)
			if got := guest.MustRun(r.t, "spawner", uid, "/bin/sleep", "0.3"); got != "0 pages strayed\n" {
				r.t.Errorf("with children of uid %s: %s", uid, got)
			}
			r.WaitMetric(placed+1, "corral_placements_total", `cause="exec"`)
		}
		if ds := r.reload("*:/bin/sleep cpuset far wait"); !ds.Has(source.Error) {
			r.t.Error("wait was accepted where it would move the parent's memory")
		}
	})
	r.with("a launcher's move holds whichever moment of the exec it meets", "*:payload pids plain", func(r rig) {
		program := r.program("payload")
		r.expectPids(r.run(alice, program), "/plain")
		guest.Must(r.t, os.MkdirAll(guest.CgroupDir("pids", "docker/c1"), 0o755))
		procs, err := os.OpenFile(guest.CgroupDir("pids", "docker/c1/cgroup.procs"), os.O_WRONLY, 0)
		guest.Must(r.t, err)
		defer procs.Close()
		for delay := time.Duration(0); delay < 5*time.Millisecond; delay += 50 * time.Microsecond {
			actor := guest.StartActor(r.t, guest.As(alice, "actor", "say", "await-input", "exec", program))
			pid := strconv.Itoa(actor.Ready())
			actor.Resume()
			// A sleep is not as exact.
			for began := time.Now(); time.Since(began) < delay; {
				continue
			}
			_, err := procs.WriteString(pid)
			guest.Must(r.t, err)
			r.expectPids(actor.Ready(), "/docker/c1")
			actor.Kill()
		}
	})
	r.with("the lock is not kept warm beside throttled forks", "alice cpu slow\nbob pids plain", func(r rig) {
		expect := func(want bool) {
			guest.Eventually(r.t, func() error {
				if r.isWarming() != want {
					return fmt.Errorf("warming is not %v", want)
				}
				return nil
			})
		}
		expect(true)
		guest.Start(r.t, guest.As(alice, "actor", "repeat", "100000", r.program("brief"), "exit"))
		guest.Eventually(r.t, func() error {
			if strings.Contains(guest.Read(r.t, guest.CgroupDir("cpu", "slow")+"/cpu.stat"), "nr_throttled 0") {
				return errors.New("the quota is not used up")
			}
			return nil
		})
		// Newer kernels throttle only on the way back to user space.
		throttlesInKernel := guest.Run(r.t, exec.Command("grep", "-q", "sched_throttle_work", "/sys/kernel/btf/vmlinux")).Status != 0
		expect(!throttlesInKernel)
		if throttlesInKernel && r.isWarming() {
			r.t.Error("the lock is kept warm again")
		}
	})
}
