//go:build guest

package daemon_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// churn runs short-lived processes until the case ends.
func (r rig) churn(uid uint32, program string) *guest.Actor {
	loop := guest.StartActor(r.t, guest.As(uid, program, "say", "repeat", "1000000", program, "exit"))
	loop.Ready()
	return loop
}

func (r rig) signal(signal syscall.Signal) { guest.Must(r.t, syscall.Kill(r.PID(), signal)) }

func TestV2KilledAtRandomMoments(t *testing.T) { killAtRandomMoments(t, 10) }

func killAtRandomMoments(t *testing.T, rounds int) {
	random := rand.New(rand.NewPCG(20261220, 7))
	r := newRig(t, guest.Setup{Rules: "alice:launcher pids launched inherit\nalice pids users/%u", Limits: "user:bob:maxproc:deny=1"})
	launcher, other := r.program("launcher"), r.program("other")
	sticky := r.run(alice, "actor")
	guest.MustRun(t, "cgclassify", "--sticky", "-g", "pids:/", strconv.Itoa(sticky))
	guest.MustRun(t, "rctl", "-a", "user:alice:nthr:log=5000")
	r.run(bob, "actor")
	// It pauses between runs of its own accord, or a start would take many times as long.
	guest.StartActor(t, guest.As(alice, "sh", "-c", "while :; do actor repeat 5 "+other+" exit; sleep 0.2; done"))
	charged := func() float64 { return r.Metric("corral_usage_seconds_total", `"alice"`, `"cputime"`) }

	placed := map[int]string{sticky: "/"}
	lastCharged, startTakes := 0.0, time.Second
	for round := range rounds {
		// The pauses here pick the moment of the kill; nothing is waited for.
		if round%5 == 0 {
			for pid, want := range placed {
				r.expectPids(pid, want)
			}
			now := charged()
			if now < lastCharged || now == 0 {
				t.Errorf("round %d: alice's CPU time went from %v to %v", round, lastCharged, now)
			}
			lastCharged = now
			if random.IntN(4) > 0 {
				r.signal(syscall.SIGHUP)
			}
			time.Sleep(time.Duration(random.Int64N(int64(150 * time.Millisecond))))
		} else {
			// Mostly early, to save time; the latest fall while the pins change hands.
			time.Sleep(time.Duration(math.Pow(random.Float64(), 4) * 1.1 * float64(startTakes)))
		}
		r.Stop(syscall.SIGKILL)

		placed[r.run(alice, launcher, "daemonize", "exec", other)] = "/launched"
		placed[r.run(alice, other)] = "/users/alice"
		if result := guest.Run(t, exec.Command("setpriv", "--reuid=2002", "actor", "repeat", "1", other, "exit")); result.Status == 0 {
			t.Errorf("round %d: bob forked past his limit while no daemon ran", round)
		}
		if began := time.Now(); round%5 == 4 {
			r.Start()
			startTakes = time.Since(began)
		} else {
			r.Launch()
		}
	}
	for pid, want := range placed {
		r.expectPids(pid, want)
	}
	expectText(t, guest.MustRun(t, "rctl"), "user:alice:nthr:log=5000", "user:bob:maxproc:deny=1")
}

func TestV1Faults(t *testing.T) {
	r := newRig(t, guest.Setup{PlacesOnly: true})
	guest.AddUser(t, "carol", carol)
	guest.AddGroup(t, "staff", staff, "alice", "carol")

	sets := []string{
		"alice:worker pids right\n2001:w* pids wrong",
		"bob pids other\n*:other pids other\n2000-2001:work* pids right\n@staff:worker pids wrong",
	}
	r.with("many reloads", sets[0], func(r rig) {
		worker := r.program("worker")
		loop := r.churn(alice, worker)
		r.expectPids(loop.PID, "/right")
		unmatched := r.Metric("corral_execs_total", `outcome="unmatched"`)
		var survivors []int
		for i := range 40 {
			starting := guest.StartActor(r.t, guest.As(alice, worker, "daemonize"))
			r.use(sets[(i+1)%2])
			survivors = append(survivors, starting.Ready())
		}
		loop.Kill()
		for _, pid := range survivors {
			r.expectPids(pid, "/right")
		}
		if _, err := os.Stat(guest.CgroupDir("pids", "wrong")); err == nil {
			r.t.Error("an exec matched a later rule")
		}
		if r.Metric("corral_execs_total", `outcome="unmatched"`) != unmatched {
			r.t.Error("an exec matched no rule")
		}
	})

	r.with("the ring overflows", "alice pids survivors", func(r rig) {
		r.signal(syscall.SIGSTOP)
		guest.MustRun(r.t, "actor", "flicker", "25000", strconv.Itoa(alice), "exit")
		var survivors []int
		for range 20 {
			survivors = append(survivors, r.run(alice, "actor", "daemonize"))
		}
		r.signal(syscall.SIGCONT)
		for _, pid := range survivors {
			r.expectPids(pid, "/survivors")
		}
		r.WaitMetric(20, "corral_events_lost_total", `reason="ring_full"`)
		expectText(r.t, r.Log(), "could not hand over some decisions")
	})

	r.with("a pid is reused before its move", "alice pids alices", func(r rig) {
		r.signal(syscall.SIGSTOP)
		first := guest.StartActor(r.t, guest.As(alice, "actor"))
		pid := first.Ready()
		first.Kill()
		guest.Eventually(r.t, func() error {
			guest.Write(r.t, "/proc/sys/kernel/ns_last_pid", strconv.Itoa(pid-1))
			if got := r.run(bob, "actor"); got != pid {
				return fmt.Errorf("got pid %d, not %d", got, pid)
			}
			return nil
		})
		r.signal(syscall.SIGCONT)
		r.expectPids(r.run(alice, "actor"), "/alices")
		r.expectPids(pid, "/")
	})

	r.with("NSS hangs while pids run short", "@staff pids staff/%u", func(r rig) {
		const hang = 30 * time.Second
		guest.AddUser(r.t, "dora", 2004)
		guest.AddGroup(r.t, "staff", staff, "alice", "dora")
		r.use("@staff pids staff/%u")
		r.expectPids(r.run(alice, "actor"), "/staff/alice")
		r.expectPids(r.run(bob, "actor"), "/")
		resume := hangGroupLookups(r.t)
		began, newcomer := time.Now(), r.run(2004, "actor")

		pidMax := guest.Read(r.t, "/proc/sys/kernel/pid_max")
		defer guest.Write(r.t, "/proc/sys/kernel/pid_max", pidMax)
		guest.Write(r.t, "/proc/sys/kernel/pid_max", "360")
		program := r.program("brief")
		storm := guest.StartActor(r.t, exec.Command("sh", "-c", "while :; do actor repeat 99 "+program+" seteuid 2001 exit; done"))
		for time.Since(began) < hang {
			known, bystander := guest.StartActor(r.t, guest.As(alice, "actor")), guest.StartActor(r.t, guest.As(bob, "actor"))
			guest.WaitInCgroup(r.t, known.Ready(), "pids", "/staff/alice")
			if cgroup, err := guest.CgroupOf(bystander.Ready(), "pids"); cgroup != "/" {
				r.t.Fatalf("a bystander is in %s (%v)", cgroup, err)
			}
			known.Kill()
			bystander.Kill()
		}
		storm.Kill()
		if cgroup, _ := guest.CgroupOf(newcomer, "pids"); cgroup != "/" {
			r.t.Errorf("NSS did not hang: the newcomer is in %s", cgroup)
		}
		resume()
		guest.WaitInCgroup(r.t, newcomer, "pids", "/staff/dora")
	})

	r.with("a second daemon, and unload", "", func(r rig) {
		second := r.Command()
		expectText(r.t, guest.Run(r.t, second).Stderr, fmt.Sprintf("another daemon (pid %d)", r.PID()))
		second = r.Command()
		second.Args = append(second.Args, "--state-dir", guest.Dir(r.t))
		expectText(r.t, guest.Run(r.t, second).Stderr, "another daemon is using "+r.PinDir)

		guest.MustRun(r.t, "corral", "unload")
		ours := regexp.MustCompile(`(?m)^\d+: tracing`)
		guest.Eventually(r.t, func() error {
			left := guest.MustRun(r.t, "sh", "-c", "bpftool link; bpftool prog; ls /sys/fs/bpf")
			if ours.MatchString(left) || strings.Contains(left, strings.TrimPrefix(r.PinDir, "/sys/fs/bpf/")) {
				return fmt.Errorf("still there:\n%s", left)
			}
			return nil
		})
	})
}

// hangGroupLookups puts a FIFO in place of /etc/group, on which the C library blocks.
func hangGroupLookups(t *testing.T) (resume func()) {
	const group, saved, fifo = "/etc/group", "/etc/group.saved", "/etc/group.fifo"
	guest.Must(t, unix.Mkfifo(fifo, 0o644))
	guest.Must(t, os.Link(fifo, fifo+"2"))
	guest.Must(t, os.Link(group, saved))
	guest.Must(t, os.Rename(fifo+"2", group))
	resume = func() {
		if os.Rename(saved, group) != nil {
			return
		}
		// The blocked readers get an empty file: a wrong answer, which the daemon must correct.
		writer, err := os.OpenFile(fifo, os.O_RDWR, 0)
		guest.Must(t, err)
		guest.Must(t, writer.Close())
		guest.Must(t, os.Remove(fifo))
	}
	t.Cleanup(resume)
	return resume
}
