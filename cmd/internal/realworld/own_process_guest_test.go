//go:build guest

package realworld

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

//guest:only systemd
//guest:soak hybrid-memory
func TestAUnitIsBoundedByTheRuleForItsOwnProcessAlone(t *testing.T) {
	guest.AddUser(t, "ben", 4002)
	d := guest.StartDaemon(t, guest.Setup{PlacesOnly: true, Rules: "ben memory small", Config: "group small { memory { memory.max = 50M; } }"})
	const asBen = "setpriv --reuid ben "
	start := func(t *testing.T, unit string, words ...string) {
		t.Cleanup(func() { guest.Run(t, exec.Command("systemctl", "stop", unit)) })
		sh(t, "systemd-run -q --unit="+unit+" -p NotifyAccess=all -E PATH "+strings.Join(words, " "))
	}
	limitOf := func(unit string) string {
		return "(cd $(findmnt -nt cgroup2 -o TARGET)/system.slice/" + unit + ".service && { grep -s '[0-9]' memory.max || echo none; }); "
	}
	wantBounded := func(t *testing.T, unit string) {
		t.Helper()
		waitOutput(t, limitOf(unit)+"grep ^0: /proc/$(systemctl show --value -p MainPID "+unit+")/cgroup", "52428800\n0::/system.slice/"+unit+".service")
	}

	t.Run("before /proc shows its user", func(t *testing.T) {
		for i := range 5 {
			unit := fmt.Sprint("brisk", i)
			start(t, unit, "-p ExecStartPre=/bin/true --uid=ben sleep 600")
			wantBounded(t, unit)
			sh(t, "systemctl stop "+unit)
		}
	})
	for unit, becomeBen := range map[string]string{"execs": asBen + "sleep 600", "drops": "actor seteuid 4002"} {
		t.Run("after a helper was judged, when it "+unit, func(t *testing.T) {
			gate := guest.Dir(t) + "/gate"
			sh(t, "mkfifo "+gate)
			start(t, unit, "sh -c '"+asBen+"sleep 600 & : <"+gate+"; exec "+becomeBen+"'")
			waitOutput(t, "pgrep -c -x -U ben sleep", "1")
			guest.WaitForMoves(t, d.PinDir)
			want(t, sh(t, limitOf(unit)+": >"+gate), "none")
			wantBounded(t, unit)
			want(t, sh(t, "corral status | grep 'cannot limit' || true"), "")
			sh(t, "systemctl stop "+unit)
			waitOutput(t, "pgrep -c -U ben", "0")
		})
	}
	t.Run("but not for a job's orphan", func(t *testing.T) {
		start(t, "jobs", "sh -c '("+asBen+"sleep 600 &); exec tail -f /dev/null'")
		waitOutput(t, "pgrep -c -x -U ben -P 1 sleep", "1")
		// A reload has every unit judged anew, and the next one waits for the limits that follow.
		sh(t, "corral reload")
		guest.WaitForMoves(t, d.PinDir)
		want(t, sh(t, "corral reload >&2; "+limitOf("jobs")), "none")
	})
}
