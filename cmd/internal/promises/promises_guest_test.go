//go:build guest

package promises

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"corral/internal/guest"
)

const mib = 1 << 20

// host is one daemon for all the cases. Each has uids of its own.
type host struct {
	*guest.Daemon
	lastUID uint32
}

func TestV2Promises(t *testing.T) {
	h := &host{Daemon: guest.StartDaemon(t, guest.Setup{Rules: placementRules}), lastUID: 5100}
	silentConnectionsEnd := h.keepSilent(t)
	for _, promise := range []struct {
		name  string
		check func(*testing.T)
	}{
		{"a user sees the status, and changes nothing", h.usersOnlyLook},
		{"the pins are root's", h.pinsAreRoots},
		{"inherit holds through a change of uid", h.inheritOutlastsSetuid},
		{"a move by hand lasts until the next exec", h.execUndoesAMove},
		{"rctl goes by the real uid", h.limitsFollowTheRealUID},
		{"every denial is counted", h.denialsAreCounted},
		{"a fork or a thread must fit the address space", h.copiesMustFit},
		{"a blocking msgsnd fails", h.blockingSendFails},
		{"rlimits are lowered, never raised, and put back", h.rlimitsOnlyFall},
		{"root gets two rlimits, and init and the daemon none", h.rootKeepsItsRlimits},
		{"root is in no class", h.rootHasNoClass},
		{"a held process goes on once there is room", h.roomReleases},
		{"a paused process takes signals", h.pausedTakeSignals},
		{"an idle process leaves the pause cgroup", h.idleLeave},
		{"a pause that fails is counted and logged", h.failedPausesAreTold},
		{"a user's silent connections stall nobody, and end", silentConnectionsEnd},
		// This ends with another daemon.
		{"the kernel signals and refuses alone, and the next start thaws", h.withoutDaemonOrGuard},
	} {
		t.Run(promise.name, promise.check)
	}
}

func (h *host) newUID() uint32 {
	h.lastUID++
	return h.lastUID
}

// waitMetric fails only the case, where the daemon's own method would end them all.
func (h *host) waitMetric(t *testing.T, least float64, name string, labels ...string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := h.Metric(name, labels...); got < least {
			return fmt.Errorf("%s%v is %v, want at least %v", name, labels, got, least)
		}
		return nil
	})
}

// limit adds rules such as "maxproc:deny=1" for a user, until the test ends or lift is called.
func limit(t *testing.T, uid uint32, limits ...string) (lift func()) {
	t.Helper()
	subject, args := fmt.Sprint("user:", uid), []string{"-na"}
	for _, limit := range limits {
		args = append(args, subject+":"+limit)
	}
	guest.MustRun(t, "rctl", args...)
	lift = func() { guest.Run(t, exec.Command("rctl", "-r", subject)) }
	t.Cleanup(lift)
	return lift
}

func startWorker(t *testing.T, uid uint32) *guest.Worker {
	t.Helper()
	return guest.StartWorker(t, guest.As(uid, "consume"))
}

// moveByHand returns the cgroup's directory.
func moveByHand(t *testing.T, pid int, cgroup string) string {
	t.Helper()
	dir := guest.CgroupDir("", cgroup)
	guest.Must(t, os.MkdirAll(dir, 0o755))
	guest.Write(t, dir+"/cgroup.procs", strconv.Itoa(pid))
	return dir
}
