//go:build guest

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"corral/internal/guest"
)

//guest:needs packages
//guest:needs release
//guest:only hybrid-memory
func TestUpgradeOfThePackageWithABadFile(t *testing.T) {
	deb, database := builtPackage(t), emptyPackageDatabase(t)
	released, _ := filepath.Glob(filepath.Join(filepath.Dir(deb), "../released.dist/corral_*.deb"))
	t.Setenv("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
	_ = os.Remove("/usr/sbin/policy-rc.d")
	guest.RemoveNewCgroups(t)
	guest.Write(t, "/etc/rctl.conf", "user:3001:maxproc:deny=1\n")
	t.Cleanup(func() {
		_ = os.Remove("/etc/rctl.conf")
		guest.MustRun(t, "dpkg", database, "--purge", "corral")
	})
	canFork := func(uid uint32) bool {
		return guest.Run(t, guest.As(uid, "sh", "-c", "/bin/true && echo yes")).Stdout != ""
	}
	guest.MustRun(t, "dpkg", append([]string{database, "--install"}, released...)...)
	guest.MustRun(t, "rctl", "-a", "user:3002:maxproc:deny=1")

	guest.Write(t, "/etc/rctl.conf", "user:3001:maxproc:deny=1O\n")
	if got := guest.Run(t, exec.Command("dpkg", database, "--install", deb)); got.Status != 0 || !strings.Contains(got.Stderr, "rctl.conf:1:24") {
		t.Errorf("the upgrade: %+v", got)
	}
	wantOutput(t, "user:3001:maxproc:deny=1\nuser:3002:maxproc:deny=1\n", "rctl", "-n")
	guest.MustRun(t, "systemctl", "restart", "corral")
	wantOutput(t, "the last good configuration", "systemctl", "status", "--full", "corral")
	if canFork(3001) || canFork(3002) {
		t.Error("a limit was lost")
	}
	if guest.MustRun(t, "rctl", "-r", "user:3002"); !canFork(3002) {
		t.Error("a limit cannot be lifted")
	}

	guest.MustRun(t, "dpkg", database, "--remove", "corral")
	if _, err := os.Stat("/sys/fs/bpf/corral"); err == nil || !canFork(3001) {
		t.Error("removal did not unload")
	}
}
