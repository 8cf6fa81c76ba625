//go:build guest

package promises

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// A daemon starts without these. Each loss has a sign of its own, so one start shows them all.
// CAP_SYS_ADMIN stands in for the first two.
var dispensable = []string{"BPF", "PERFMON", "SYS_PTRACE", "DAC_READ_SEARCH", "SYS_NICE", "SYS_RESOURCE", "KILL"}

// confined returns the words that run corral with the capabilities in the page's table, less some.
func confined(t *testing.T, without ...string) []string {
	set := "--bounding-set=-all"
	for line := range strings.Lines(guest.Read(t, guest.Source("docs/security.md"))) {
		if !strings.HasPrefix(line, "| `CAP_") {
			continue
		}
		for _, name := range regexp.MustCompile(`CAP_(\w+)`).FindAllStringSubmatch(strings.Split(line, "|")[1], -1) {
			if !slices.Contains(without, name[1]) {
				set += ",+" + strings.ToLower(name[1])
			}
		}
	}
	return []string{"setpriv", set, "corral"}
}

// confine takes effect at the daemon's next start.
func (h *host) confine(t *testing.T, without ...string) {
	script := fmt.Sprintf("#!/bin/sh\nexec %s \"$@\"\n", strings.Join(confined(t, without...), " "))
	guest.Must(t, os.WriteFile(h.Program, []byte(script), 0o755))
}

func (h *host) capabilitiesSuffice(t *testing.T) {
	if status := guest.MustRun(t, "corral", "status"); strings.Contains(status, "DEGRADED") {
		t.Errorf("the status is\n%s", status)
	}
	if got := guest.Run(t, guest.As(placedUID, h.waiter, "where", "exit")); !strings.Contains(got.Stdout, ":/waited\n") {
		t.Errorf("a program that waits: %+v", got)
	}
	writer := fmt.Sprintf("echo $$ >%s/cgroup.procs; echo >/dev/null", guest.CgroupDir("", "/lent"))
	if got := guest.Run(t, exec.Command("sh", "-c", writer)); !strings.Contains(got.Stderr, "/dev/null: Operation not permitted") {
		t.Errorf("a device that is denied: %+v", got)
	}
	h.checkPowers(t, true)
}

func (h *host) capabilitiesAreMissed(t *testing.T) { h.checkPowers(t, false) }

// checkPowers tries what each of the dispensable capabilities is for.
func (h *host) checkPowers(t *testing.T, granted bool) {
	either := func(with, without string) string { return map[bool]string{true: with, false: without}[granted] }

	t.Run("SYS_PTRACE", func(t *testing.T) {
		actor, err := exec.LookPath("actor")
		guest.Must(t, err)
		script := filepath.Join(guest.Dir(t), "script")
		guest.Must(t, os.WriteFile(script, []byte("#!"+actor+" --\n"), 0o755))
		pid := guest.StartActor(t, guest.As(placedUID, script)).Ready()
		guest.WaitInCgroup(t, pid, "pids", "/scripted")
		moveByHand(t, pid, "/chosen")
		guest.MustRun(t, "corral", "reload")
		guest.WaitInCgroup(t, pid, "pids", either("/scripted", "/placed"))
	})
	t.Run("DAC_READ_SEARCH", func(t *testing.T) {
		actor := guest.StartActor(t, exec.Command("actor", "say", "await-input", "seteuid", fmt.Sprint(placedUID)))
		// A cgroup that no daemon has seen, since the kernel remembers what it was told of one.
		cgroup := fmt.Sprint("/spared/", actor.Ready())
		moveByHand(t, actor.PID, cgroup)
		actor.Resume()
		actor.Ready()
		guest.WaitForMoves(t, h.PinDir)
		guest.WaitInCgroup(t, actor.PID, "pids", either(cgroup, "/placed"))
		guest.Eventually(t, func() error {
			if logged := strings.Contains(h.Log(), "without CAP_DAC_READ_SEARCH"); logged == granted {
				return fmt.Errorf("the log tells of its lack: %v", logged)
			}
			return nil
		})
	})
	t.Run("SYS_NICE", func(t *testing.T) {
		if status := guest.MustRun(t, "corral", "status"); !regexp.MustCompile(either("ok", "DEGRADED") + " +realtime_mover").MatchString(status) {
			t.Errorf("the status is\n%s", status)
		}
	})
	t.Run("SYS_RESOURCE", func(t *testing.T) {
		uid := h.newUID()
		if granted {
			w := startWorker(t, uid)
			limit(t, uid, "coredumpsize:deny=0")
			guest.WaitRlimit(t, w.PID, unix.RLIMIT_CORE, unix.Rlimit{})
		} else if got := guest.Run(t, exec.Command("rctl", "-a", fmt.Sprintf("user:%d:coredumpsize:deny=0", uid))); got.Status != 1 || !strings.Contains(got.Stderr, "CAP_SYS_RESOURCE") {
			t.Errorf("%+v", got)
		}
	})
	t.Run("KILL", func(t *testing.T) {
		uid := h.newUID()
		w := startWorker(t, uid)
		limit(t, uid, "nthr:sigterm=0/process")
		if !granted {
			h.waitMetric(t, 1, "corral_limit_failures_total", `"signal"`)
			w.Must(t, "spin", 1, 0)
		} else if got := w.WaitEnd(); got.Signal() != unix.SIGTERM {
			t.Errorf("its status is %#x", got)
		}
	})
}

// treeNeedsCapabilities makes one change after another, as a reload would, without a daemon to start.
func (h *host) treeNeedsCapabilities(t *testing.T) {
	dir := guest.Dir(t)
	t.Setenv("CORRAL_STATE_DIR", dir)
	config := filepath.Join(dir, "cgconfig.conf")
	run := func(verb string, without ...string) guest.Result {
		words := append(confined(t, without...), "hierarchy", verb, "--config", config)
		return guest.Run(t, exec.Command(words[0], words[1:]...))
	}
	defer run("stop")
	for _, change := range []struct{ capability, text string }{
		{"CHOWN", "group given { perm { admin { uid = 5004; } } pids { pids.max = 5; } }"},
		{"DAC_OVERRIDE", "group given { perm { admin { uid = 5004; } } pids { pids.max = 6; } }"},
		{"FOWNER", "group given { perm { admin { uid = 5004; dperm = 750; } } pids { pids.max = 6; } }"},
		{"SYS_ADMIN", fmt.Sprintf("group given { pids { } } mount { pids = %s/pids; }", dir)},
	} {
		guest.Write(t, config, change.text)
		if got := run("start", change.capability); got.Status == 0 || !regexp.MustCompile("not permitted|permission denied").MatchString(got.Stderr) {
			t.Errorf("without CAP_%s: %+v", change.capability, got)
		}
		if got := run("start"); got.Status != 0 {
			t.Errorf("with CAP_%s: %+v", change.capability, got)
		}
	}
}
