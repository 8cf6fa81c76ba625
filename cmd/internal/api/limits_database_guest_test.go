//go:build guest

package api_test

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

func TestV1RulesThroughReloadsAndRestarts(t *testing.T) {
	addAccounts(t)
	daemon := guest.StartDaemon(t, guest.Setup{Limits: "user:joe:nthr:log=1\nuser:joe:maxproc:deny=50\n"})
	process := fmt.Sprintf("process:%d:nthr:log=7", guest.Start(t, guest.As(ann, "sleep", "600")))
	expect(t, 0, "-a user:ann:nthr:log=30 user:joe:maxproc:deny=1 "+process, "")

	guest.Write(t, daemon.LimitsPath, "user:joe:nthr:log=2\nuser:joe:maxproc:deny=50\n")
	guest.MustRun(t, "corral", "reload")
	want := process + " user:joe:maxproc:deny=1 user:joe:nthr:log=2 user:ann:nthr:log=30"
	expect(t, 0, "", want)

	daemon.Stop(syscall.SIGKILL)
	daemon.Start()
	expect(t, 0, "", want)
	if got := guest.Run(t, guest.As(joe, "sh", "-c", "/bin/true && echo forked")); got.Stdout != "" {
		t.Errorf("the added rule is listed but not enforced: %+v", got)
	}

	guest.Write(t, daemon.LimitsPath, "user:joe:nthr:log=3\nuser:joe:coredumpsize:sigterm=1\n")
	if got := guest.Run(t, exec.Command("corral", "reload")); got.Status != 1 || !strings.Contains(got.Stderr, "rctl.conf:2:") {
		t.Errorf("a rule that the engine refuses: %+v", got)
	}
	expect(t, 0, "", want)

	guest.Write(t, daemon.LimitsPath, "")
	daemon.Stop(syscall.SIGTERM)
	state := filepath.Join(daemon.StateDir, "rctl.json")
	guest.Must(t, os.Truncate(state, int64(strings.Index(guest.Read(t, state), "deny=1")+len("deny=1"))))
	daemon.Start()
	expect(t, 0, "user:", "user:ann:nthr:log=30")
	if status := guest.MustRun(t, "corral", "status"); !strings.Contains(status, "rctl.json was damaged") {
		t.Errorf("the truncated file goes unmentioned:\n%s", status)
	}
}

func TestV1FullStateDisk(t *testing.T) {
	daemon := guest.NewDaemon(t, guest.Setup{})
	guest.Must(t, os.Mkdir(daemon.StateDir, 0o755))
	guest.Must(t, syscall.Mount("tmpfs", daemon.StateDir, "tmpfs", 0, "size=64k,mode=755"))
	t.Cleanup(func() {
		daemon.Stop(syscall.SIGTERM)
		guest.Must(t, syscall.Unmount(daemon.StateDir, syscall.MNT_DETACH))
	})
	daemon.Start()
	expect(t, 0, "-a u:11:nthr:log=1 u:12:nthr:log=1", "")
	filler := filepath.Join(daemon.StateDir, "filler")
	if os.WriteFile(filler, make([]byte, 1<<20), 0o600) == nil {
		t.Fatal("the disk did not fill")
	}

	expect(t, 0, "-a u:13:nthr:log=1", "", "rctl: failed to add rule 'u:13:nthr:log=1': cannot save the rule")
	if got := guest.Run(t, exec.Command("rctl", "-r", "u:11")); got.Status != 0 || !strings.Contains(got.Stderr, "no space left") {
		t.Errorf("removing: %+v", got)
	}
	expect(t, 0, "-n", "user:12:nthr:log=1")
	daemon.WaitMetric(1, "corral_feature_degraded", `feature="saved_rules"`)

	guest.Must(t, os.Remove(filler))
	guest.Eventually(t, func() error {
		if state := guest.Read(t, filepath.Join(daemon.StateDir, "rctl.json")); strings.Contains(state, "user:11") || !strings.Contains(state, "user:12") {
			return fmt.Errorf("the state file has %s", state)
		}
		return nil
	})
}
