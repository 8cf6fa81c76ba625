//go:build guest

package api_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"corral/internal/guest"
)

// follow starts `corral events`, and returns the file that it prints to once it is listening.
func follow(t *testing.T, uid uint32, args ...string) string {
	t.Helper()
	output, err := os.Create(filepath.Join(guest.Dir(t), "events"))
	guest.Must(t, err)
	defer output.Close()
	command := guest.As(uid, "corral", append([]string{"events"}, args...)...)
	command.Stdout, command.Stderr = output, output
	guest.Start(t, command)
	waitFor(t, output.Name(), "Following")
	return output.Name()
}

func waitFor(t *testing.T, path, pattern string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if text, _ := os.ReadFile(path); !regexp.MustCompile(pattern).Match(text) {
			return fmt.Errorf("no %s in %s:\n%s", pattern, path, text)
		}
		return nil
	})
}

//guest:shares
//guest:soak race-detector
//guest:quick v2
func TestV2MatchesReachTheLogTheHookAndEvents(t *testing.T) {
	addAccounts(t)
	daemon := guest.SharedDaemon(t, guest.Setup{Limits: "user:joe:maxproc:log=1\nuser:joe:maxproc:devctl=1\nuser:ann:maxproc:deny=1\n"})
	hookOutput := filepath.Join(guest.Dir(t), "hook")
	guest.Write(t, guest.SharedHook, "#!/bin/sh\necho \"$RCTL_RUID $RCTL_RESOURCE $RCTL_USAGE\" $(grep THP_enabled /proc/$$/status) >>"+hookOutput)
	asText, asJSON, anns := follow(t, 0), follow(t, 0, "--json", "--action", "devctl"), follow(t, ann)

	const forks = 100
	guest.Must(t, guest.As(joe, "sh", "-c", fmt.Sprintf("i=0; while [ $i -lt %d ]; do (:); i=$((i+1)); done", forks)).Run())
	const notice = `!system=RCTL subsystem=rule type=matched rule=user:3001:maxproc:devctl=1 pid=\d+ ruid=3001 jail=0`
	waitFor(t, asText, `match +`+notice)
	waitFor(t, asJSON, `"kind":"match".*"notice":"`+notice)
	waitFor(t, hookOutput, `3001 maxproc 2 THP_enabled: 1\n`)
	guest.Eventually(t, func() error {
		if status := guest.Read(t, fmt.Sprintf("/proc/%d/status", daemon.PID())); !strings.Contains(status, "THP_enabled:\t0") {
			return fmt.Errorf("the daemon takes huge pages:\n%s", status)
		}
		return nil
	})

	logLine := regexp.MustCompile(`rctl: rule "user:3001:maxproc:log=1" matched by pid \d+ \(sh\), uid 3001, jail 0.* count=(\d+)`)
	guest.Eventually(t, func() error {
		lines, total := logLine.FindAllStringSubmatch(daemon.Log(), -1), 0
		for _, line := range lines {
			count, _ := strconv.Atoi(line[1])
			total += count
		}
		if total != forks || len(lines) > forks/10 {
			return fmt.Errorf("%d matches in %d lines, want %d in a few", total, len(lines), forks)
		}
		return nil
	})

	guest.Run(t, guest.As(ann, "sh", "-c", "/bin/true; :"))
	for _, output := range []string{asText, anns} {
		waitFor(t, output, `denial +pid=\d+ uid=3002 command=sh rule=user:3002:maxproc:deny=1`)
	}
	if seen := guest.Read(t, anns); strings.Contains(seen, "3001") {
		t.Errorf("ann saw joe's events:\n%s", seen)
	}

	guest.Start(t, guest.As(joe, "sleep", "600"))
	guest.Start(t, guest.As(joe, "sleep", "600"))
	top := guest.Run(t, exec.Command("corral", "top")).Stdout
	if !regexp.MustCompile(`SHARE\nuser:joe +maxproc +\w+ +2 +1 \[#{10}\] +200%\n.*\nuser:ann +maxproc +deny +1 +1 `).MatchString(top) {
		t.Errorf("top:\n%s", top)
	}
}
