//go:build guest

package demo_test

import (
	"bufio"
	"io"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"corral/internal/guest"
)

// traces lists what a demo could leave behind.
func traces(t *testing.T) string {
	return guest.MustRun(t, "sh", "-c", `find /sys/fs/cgroup /sys/fs/bpf -type d; cat /sys/fs/cgroup/cgroup.subtree_control /proc/self/mountinfo 2>&1
		ls -d /tmp/corral-demo* /run/corral 2>&1; grep -lsP '^Uid:\t2000\d{6}' /proc/[0-9]*/status | xargs -r grep -L '^State:.Z'; true`)
}

//guest:quick v1
//guest:soak v2 arm64
func TestDemoPlaysAndCleansUp(t *testing.T) {
	guest.ForbidFaults(t)
	before := traces(t)
	output := guest.MustRun(t, "corral", "demo")
	for _, want := range []string{") is in batch", ") is in users/2000", "all 50 orphans", "the daemon was woken 0 times", "was killed at", "Removed /corral-demo-"} {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in:\n%s", want, output)
		}
	}
	if after := traces(t); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestV2DemoCleansUpAfterCtrlC(t *testing.T) {
	before := traces(t)
	demo := exec.Command("corral", "demo")
	output, err := demo.StdoutPipe()
	guest.Must(t, err)
	guest.Start(t, demo)
	for lines := bufio.NewScanner(output); lines.Scan() && !strings.HasPrefix(lines.Text(), "2. "); {
	}
	guest.Must(t, demo.Process.Signal(syscall.SIGINT))
	rest, _ := io.ReadAll(output)
	if _ = demo.Wait(); demo.ProcessState.ExitCode() != 130 {
		t.Errorf("%v after:\n%s", demo.ProcessState, rest)
	}
	if after := traces(t); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}
