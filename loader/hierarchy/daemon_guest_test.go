//go:build guest

package hierarchy

import (
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

//guest:shares
//guest:quick v2
//guest:soak v1
func TestDaemonBuildsAndReloadsTheTree(t *testing.T) {
	guest.AddUser(t, "ann", 4001)
	d := guest.SharedDaemon(t, guest.Setup{
		Rules: "ann cpu,memory users/%u\n",
		Config: `template users/%u { perm { task { uid = ann; } }
			cpu { cpu.shares = 512; } memory { memory.limit_in_bytes = 64M; } }`,
	})
	pid := guest.Start(t, guest.As(4001, "sleep", "600"))
	guest.WaitInCgroup(t, pid, "memory", "/users/ann")
	wantValues(t, "users/ann", byVersion("memory.limit_in_bytes=67108864", "memory.max=67108864"))
	guest.WaitInCgroup(t, pid, "cpu", "/users/ann")

	guest.Write(t, d.ConfigPath, "template users/%u { cpu { cpu.shares = 2048; } memory { } }")
	guest.MustRun(t, "corral", "reload")
	reloaded := byVersion("cpu.shares=2048\nmemory.limit_in_bytes=9223372036854771712", "cpu.weight=200\nmemory.max=max")
	wantValues(t, "users/ann", reloaded)

	guest.Write(t, d.ConfigPath, "template users/%u { cpu { cpu.shares = 100;\ncpu.cfs_quota_us = 5; } }")
	if result := guest.Run(t, exec.Command("corral", "reload")); result.Status != 1 || !strings.Contains(result.Stderr, "cgconfig.conf:2:1: cpu.cfs_quota_us") {
		t.Errorf("a reload that the kernel refuses: %+v", result)
	}
	wantValues(t, "users/ann", reloaded)

	if result := guest.Run(t, exec.Command("corral", "hierarchy", "stop", "--config", d.ConfigPath)); result.Status != 1 {
		t.Errorf("stop beside the daemon: %+v", result)
	}
}
