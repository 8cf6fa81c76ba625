//go:build guest

package realworld

import (
	"testing"

	"corral/internal/guest"
)

// On this kernel the memory controller has no v1 form, and so sits on the unified tree.
//
//guest:only hybrid-memory
func TestAHybridHostsUnitsKeepTheirProcesses(t *testing.T) {
	guest.AddUser(t, "ben", 4002)
	want(t, sh(t, "grep -ow memory /sys/fs/cgroup/unified/cgroup.controllers"), "memory")
	d := guest.StartDaemon(t, guest.Setup{PlacesOnly: true, Rules: "ben * all", Config: "group all { cpu { cpu.shares = 200; } memory { memory.max = 50M; } }"})
	sh(t, `systemd-run -q --unit=b --uid=ben sh -c 'sleep 600 & sleep 600'`)
	waitOutput(t, "for pid in $(pgrep -x -U ben sleep); do grep -E '^0:|cpu,' /proc/$pid/cgroup | cut -d: -f3; done | xargs",
		"/all /system.slice/b.service /all /system.slice/b.service")
	waitOutput(t, "cat /sys/fs/cgroup/unified/system.slice/b.service/memory.max", "52428800")
	sh(t, "systemctl stop b")
	want(t, sh(t, "pgrep -U ben || true"), "")

	loop := guest.StartActor(t, guest.As(4002, "actor", "say", "await-input", "exec", "/proc/self/exe", "say", "await-input", "repeat", "20", "/bin/true"))
	guest.WaitInCgroup(t, loop.Ready(), "cpu", "/all")
	guest.WaitForMoves(t, d.PinDir)
	// This exec teaches the kernel where the process now is. One that ends at once might not.
	loop.Resume()
	loop.Ready()
	guest.WaitForMoves(t, d.PinDir)
	queued, left := d.Metric("corral_execs_total", `"queued"`), d.Metric("corral_execs_total", `"left"`)
	loop.Resume()
	d.WaitMetric(left+20, "corral_execs_total", `"left"`)
	if d.Metric("corral_execs_total", `"queued"`) != queued {
		t.Error("execs that need no move woke the daemon")
	}
	wantText(t, sh(t, "corral status || true"), "cannot limit some processes of job.service")
}
