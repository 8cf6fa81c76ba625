//go:build guest

package promises

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"corral/internal/guest"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// ballast keeps the hooks attached that most cases need, since attaching is slow.
	ballast = "user:5099:vmemoryuse:deny=1g\nuser:5099:memoryuse:deny=1g\nuser:5099:pcpu:deny=50\nuser:5099:nthr:deny=9"
)

// host is one daemon for all the cases. Each has uids of its own.
type host struct {
	*guest.Daemon
	lastUID uint32
	// waiter is an actor under a rule with wait.
	waiter string
}

func TestV2Promises(t *testing.T) {
	waiter := guest.CopyActor(t, filepath.Join(guest.Dir(t), "waiter"))
	setup := guest.Setup{Rules: "*:" + waiter + " pids waited wait" + placementRules, Config: tree, Limits: ballast}
	h := &host{Daemon: guest.NewDaemon(t, setup), lastUID: 5100, waiter: waiter}
	// So every case also shows that the capabilities on the page are enough.
	h.Program = filepath.Join(guest.Dir(t), "confined")
	h.confine(t)
	h.Start()
	silentConnectionsEnd := h.keepSilent(t)
	for _, promise := range []struct {
		name  string
		check func(*testing.T)
	}{
		{"a user sees the status, and changes nothing", h.usersOnlyLook},
		{"the pins are root's", h.pinsAreRoots},
		{"inherit holds through a change of uid", h.inheritOutlastsSetuid},
		{"a move by hand lasts until the next exec", h.execUndoesAMove},
		{"a user picks a program's name, and with it a %p or a destination", h.namesAreChosen},
		{"the listed capabilities are enough", h.capabilitiesSuffice},
		{"a tree needs its capabilities", h.treeNeedsCapabilities},
		{"rctl goes by the real uid", h.limitsFollowTheRealUID},
		{"every denial is counted", h.denialsAreCounted},
		{"a fork or a thread must fit the address space", h.copiesMustFit},
		{"a fixed mapping passes a shared amount once, and never the rlimit", h.fixedMappingsPassOnce},
		{"mremap must fit a shared amount", h.mremapMustFit},
		{"dup is counted, and meets only the rlimit", h.dupMeetsTheRlimit},
		{"a piped dump is told the amount, and is whole", h.pipedDumpsAreWhole},
		{"a blocking msgsnd fails", h.blockingSendFails},
		{"rlimits are lowered, never raised, and put back", h.rlimitsOnlyFall},
		{"root gets two rlimits, and init and the daemon none", h.rootKeepsItsRlimits},
		{"root is in no class", h.rootHasNoClass},
		{"memory is paged out to nine tenths", h.pagedOutToNineTenths},
		{"memory is refused from a sixteenth over", h.refusedFromASixteenth},
		{"a process stays paused from a twelfth over, and small ones run", h.heldFromATwelfth},
		{"a held process goes on once there is room", h.roomReleases},
		{"a paused process takes signals", h.pausedTakeSignals},
		{"an idle process leaves the pause cgroup", h.idleLeave},
		{"a child that is forked in the pause cgroup is paused too", h.childrenShareAPause},
		{"a throttle begins with credit, and forgives no debt", h.debtsAreWhole},
		{"a rate is crossed by more than its amount", h.ratesAreCrossed},
		{"a pause that fails is counted and logged", h.failedPausesAreTold},
		// This turns the cpu controller on, under which any spinning process slows an emulated guest's daemon tenfold.
		{"a jail with init or the daemon is held by pauses", h.exemptJailsArePaused},
		{"a user's silent connections stall nobody, and end", silentConnectionsEnd},
		// This ends with another daemon, which has fewer capabilities.
		{"the kernel signals and refuses alone, and the next start thaws", h.withoutDaemonOrGuard},
		{"each capability that is taken away is missed", h.capabilitiesAreMissed},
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
