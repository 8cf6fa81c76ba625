//go:build guest

package daemon_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"corral/internal/guest"
)

func wantAll(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func TestV2AStartOnBadFilesIsSurvivable(t *testing.T) {
	const rule = "user:2002:maxproc:deny=1"
	d := guest.StartDaemon(t, guest.Setup{Rules: "2001 pids placed", Config: "group placed { pids { pids.max = 7; } }", Limits: rule})
	canFork := func() bool { return guest.Run(t, guest.As(2002, "sh", "-c", "/bin/true && echo yes")).Stdout != "" }
	isInForce := func(on string) {
		t.Helper()
		wantAll(t, guest.MustRun(t, "corral", "status"), "NOT ON ITS FILES", on, "rctl.conf:1:")
		if canFork() || d.Metric("corral_config_fallback") != 1 || d.Metric("corral_config_last_reload_successful") != 0 {
			t.Error("the limit is gone, or the metrics are silent")
		}
		guest.WaitInCgroup(t, guest.Start(t, guest.As(2001, "sleep", "600")), "pids", "/placed")
	}
	d.Stop(syscall.SIGTERM)
	guest.Write(t, d.LimitsPath, "user:2002:maxprocs:deny=1")
	if plain := guest.Run(t, d.Command()); plain.Status != 1 {
		t.Errorf("a plain start: %+v", plain)
	}
	wantAll(t, guest.Run(t, exec.Command("rctl", "-r", ":")).Stderr, "still in force", "corral unload")

	kept := filepath.Join(guest.Dir(t), "lib/last-good.json")
	d.Flags = append(d.Flags, "--last-good", kept)
	d.Start()
	isInForce("the limits that the previous daemon left")
	if _, err := os.Stat(kept); err == nil {
		t.Error("a fallback was kept as good")
	}
	guest.Write(t, d.LimitsPath, rule)
	guest.MustRun(t, "corral", "reload")
	if status := guest.MustRun(t, "corral", "status"); strings.Contains(status, "configuration") || d.Metric("corral_config_fallback") != 0 {
		t.Error(status)
	}

	// What a reboot leaves.
	guest.MustRun(t, "corral", "unload")
	wantAll(t, guest.Run(t, exec.Command("rctl")).Stderr, "No rctl limit is in force")
	guest.Write(t, d.LimitsPath, "user:2002:maxprocs:deny=1")
	guest.Must(t, os.Remove(d.RulesPath))
	d.Start()
	guest.Write(t, d.RulesPath, "2001 pids elsewhere")
	guest.Run(t, exec.Command("corral", "reload"))
	isInForce("the last good configuration")
	if guest.MustRun(t, "rctl", "-r", "user:2002"); !canFork() {
		t.Error("the limit cannot be lifted")
	}
}

//guest:shares
//guest:quick v2
//guest:soak v1
func TestARefusedReloadHarmsNobody(t *testing.T) {
	const roomy, tight = "group a { memory { memory.limit_in_bytes = 1G; } pids { pids.max = 50; } }\n", "group a { memory { memory.limit_in_bytes = 20M; } pids { pids.max = 1; } }\n"
	d := guest.SharedDaemon(t, guest.Setup{Config: roomy})
	shown := new(guest.Transcript)
	hog := exec.Command("cgexec", "-g", "memory,pids:a", "setpriv", "--reuid", "2001", "perl", "-e", `$| = 1; $x = "x"; $x x= 60 << 20; print "grown"; sleep 600`)
	hog.Stdout = shown
	pid := guest.Start(t, hog)
	shown.Await(t, "grown")
	guest.WaitInCgroup(t, guest.Start(t, exec.Command("cgexec", "-g", "pids:a", "sleep", "600")), "pids", "/a")
	reload := func(status int, config, limits string, flags ...string) guest.Result {
		t.Helper()
		guest.Write(t, d.ConfigPath, config)
		guest.Write(t, d.LimitsPath, limits)
		got := guest.Run(t, exec.Command("corral", append([]string{"reload"}, flags...)...))
		if got.Status != status || !strings.Contains(guest.Read(t, fmt.Sprintf("/proc/%d/stat", pid)), ") S ") {
			t.Fatalf("%+v, or the process is gone", got)
		}
		return got
	}
	const killer = "user:2001:memoryuse:sigkill=10m\n"
	crowded := killer
	for amount := range 17 {
		crowded += fmt.Sprintf("user:2001:nthr:log=%d\n", 100+amount)
	}
	reload(1, tight+`group z { blkio { blkio.throttle.read_bps_device = "8:16 1000000"; } }`, killer)
	reload(1, tight, crowded)
	rehearsed := reload(0, tight, killer+"loginclass:2000-2999:memoryuse:deny=30m/user\nuser:2001:openfiles:deny=100/process", "--dry-run")
	wantAll(t, rehearsed.Stderr, "of /a is below present use: 20 MiB", "pids.max of /a is below present use: 1, with 2 tasks",
		"rctl.conf:1:1: warning: user:2001:memoryuse:sigkill=10M is below present use", "rctl.conf:2:1: warning: loginclass:2000-2999:memoryuse:deny=30M/user is below present use: user:2001")
	if wantAll(t, rehearsed.Stdout, `write "20971520"`); strings.Contains(rehearsed.Stderr, "openfiles") {
		t.Error(rehearsed.Stderr)
	}
	wantAll(t, guest.MustRun(t, "cgget", "-r", "memory.limit_in_bytes", "-r", "pids.max", "a"), "1073741824", "pids.max: 50")

	wantAll(t, reload(0, strings.Replace(tight, "20M", "512M", 1), "").Stderr, "pids.max of /a is below present use")
	wantAll(t, guest.MustRun(t, "cgget", "-r", "memory.limit_in_bytes", "-r", "pids.max", "a"), "536870912", "pids.max: 1\n")
}
