//go:build guest

package daemon_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// Programs are loaded side by side, on a kernel whose modules have types of their own.
//
//guest:only newest-preempt
func TestStartsInARow(t *testing.T) { startInARow(t, 3) }

func startInARow(t *testing.T, count int) {
	d := guest.NewDaemon(t, guest.Setup{Rules: "2001 pids placed", Flags: []string{"--accounting", "always"}})
	for range count {
		d.Start()
		if status := guest.MustRun(t, "corral", "status"); strings.Contains(status, "DEGRADED") {
			t.Fatal(status)
		}
		guest.MustRun(t, "corral", "unload")
	}
}

// endsOf maps each timed rule that rctl --json lists to its end.
func endsOf(t *testing.T, listing string) map[string]string {
	var rules []struct{ Rule, Until string }
	guest.Must(t, json.Unmarshal([]byte(listing), &rules))
	ends := map[string]string{}
	for _, rule := range rules {
		if rule.Until != "" {
			ends[rule.Rule] = rule.Until
		}
	}
	return ends
}

//guest:needs release
//guest:only v2
//guest:soak newest hybrid arm64 preempt
func TestUpgradeFromTheRelease(t *testing.T) {
	current, err := exec.LookPath("corral")
	guest.Must(t, err)
	released := filepath.Join(filepath.Dir(current), "../released")
	guest.AddUser(t, "alice", alice)
	const limit = "user:alice:memoryuse:sigkill=40m/process"
	d := guest.NewDaemon(t, guest.Setup{
		Rules:  "alice:heir pids heirs inherit\nalice pids users/%u\n2003 pids others",
		Config: "group heirs { pids { pids.max = 50; } }\ntemplate users/%u { pids { pids.max = 60; } }",
		Limits: limit,
		Flags:  []string{"--last-good", guest.Dir(t) + "/last-good.json"},
	})
	d.Program = filepath.Join(released, "corral")
	d.Start()

	added, timed := []string{"user:2002:cputime:log=1000"}, []string{"user:2003:nthr:log=70"}
	hasDeny := guest.Machine() != "arm64"
	if hasDeny {
		added = append(added, "user:2002:maxproc:deny=3", "user:2003:openfiles:deny=500")
		timed = append(timed, "user:2003:openfiles:deny=300")
	}
	heirProgram, actor := guest.CopyActor(t, guest.Dir(t)+"/heir"), filepath.Join(filepath.Dir(current), "actor")
	heir := guest.StartActor(t, guest.As(alice, heirProgram, "say", "await-input", "child", "exec", actor))
	guest.WaitInCgroup(t, heir.Ready(), "pids", "/heirs")
	plain := guest.StartActor(t, guest.As(alice, "actor")).Ready()
	guest.WaitInCgroup(t, plain, "pids", "/users/alice")
	sticky := guest.StartActor(t, guest.As(carol, "actor")).Ready()
	guest.MustRun(t, filepath.Join(released, "cgclassify"), "--sticky", "-g", "pids:heirs", fmt.Sprint(sticky))
	ownRlimit := guest.RlimitOf(t, sticky, unix.RLIMIT_NOFILE)
	added = append(added, fmt.Sprintf("process:%d:wallclock:log=5000", heir.PID))
	releasedRctl := func(args ...string) string { return guest.MustRun(t, filepath.Join(released, "rctl"), args...) }
	releasedRctl(append([]string{"-a"}, added...)...)
	releasedRctl(append([]string{"-a", "--for", "2h"}, timed...)...)
	if hasDeny {
		guest.WaitRlimit(t, sticky, unix.RLIMIT_NOFILE, unix.Rlimit{Cur: 300, Max: 300})
	}
	guest.Run(t, guest.As(bob, "sh", "-c", "i=0; while [ $i -lt 20000 ]; do i=$((i+1)); done"))
	guest.Start(t, guest.As(bob, "sleep", "600"))
	spent := func() float64 { return d.Metric("corral_usage_seconds_total", `resource="cputime"`, `"2002"`) }
	spentBefore, rulesBefore, endsBefore := spent(), releasedRctl(), endsOf(t, releasedRctl("--json"))
	releasedRctl("-a", "--for", "1s", "user:2003:nshm:log=1")

	d.Stop(syscall.SIGTERM)
	meanwhile := guest.StartActor(t, guest.As(carol, "actor")).Ready()
	time.Sleep(time.Second)
	guest.Write(t, d.LimitsPath, "a mistake")
	d.Program = "corral"
	d.Start()

	expectText(t, guest.MustRun(t, "corral", "status"), "the last good configuration")
	if rules := guest.MustRun(t, "rctl"); rules != rulesBefore || strings.Count(rules, "\n") != len(added)+2 {
		t.Errorf("the rules were\n%sand are\n%s", rulesBefore, rules)
	}
	if ends := endsOf(t, guest.MustRun(t, "rctl", "--json")); len(ends) != len(timed) || !maps.Equal(ends, endsBefore) {
		t.Errorf("the timed rules ended at %v, and now at %v", endsBefore, ends)
	}
	if now := spent(); spentBefore == 0 || now < spentBefore {
		t.Errorf("cputime went from %v to %v", spentBefore, now)
	}
	for line := range strings.Lines(d.Log()) {
		// Each start empties that one anyway.
		if strings.Contains(line, "rebuilt") && !strings.Contains(line, "maps=[origins]") {
			t.Error(line)
		}
	}
	guest.WaitInCgroup(t, meanwhile, "pids", "/others")
	heir.Resume()
	children := []int{heir.Ready(), heir.Ready()}
	guest.WaitForMoves(t, d.PinDir)
	for _, pid := range append(children, sticky) {
		guest.WaitInCgroup(t, pid, "pids", "/heirs")
	}
	for _, pid := range children {
		expectText(t, guest.MustRun(t, "rctl", fmt.Sprint("process:", pid)), ":wallclock:log=5000")
	}
	hog := guest.As(alice, "dd", "if=/dev/zero", "of=/dev/null", "bs=100M", "count=100")
	if guest.Run(t, hog); hog.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
		t.Errorf("a hog ended with %v", hog.ProcessState)
	}
	if hasDeny {
		if got := guest.Run(t, guest.As(bob, "sh", "-c", "sleep 600 >&- 2>&- & /bin/true && echo forked; kill $!")); !strings.Contains(got.Stderr, "fork") {
			t.Errorf("a fourth process: %+v", got)
		}
		// The release knew which rule a timed one had replaced, and which rlimit it had lowered.
		guest.MustRun(t, "rctl", "-r", "user:2003:openfiles:deny=300")
		guest.WaitRlimit(t, sticky, unix.RLIMIT_NOFILE, unix.Rlimit{Cur: 500, Max: 500})
		guest.MustRun(t, "rctl", "-r", "user:2003:openfiles")
		guest.WaitRlimit(t, sticky, unix.RLIMIT_NOFILE, ownRlimit)
	}

	// The release's record on the cgroup says what to put back.
	guest.Write(t, d.ConfigPath, "group heirs { pids { } }")
	guest.Write(t, d.LimitsPath, limit)
	guest.MustRun(t, "corral", "reload")
	for _, cgroup := range []string{"heirs", "users/alice"} {
		if got := guest.Read(t, guest.CgroupDir("pids", cgroup)+"/pids.max"); got != "max" {
			t.Errorf("%s keeps a pids.max of %s", cgroup, got)
		}
	}
}
