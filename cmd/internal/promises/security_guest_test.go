//go:build guest

package promises

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

const (
	placedUID = 5001
	// These are sorted by program: among other groups, and on a level of their own.
	amongUID, apartUID = 5002, 5003

	placementRules = `
root:launcher  pids  launched  inherit
*:favoured     pids  favoured
*:script       pids  scripted
5001           pids  spared    ignore
5001           pids  placed
5002           pids  site/%p
5003           pids  site/programs/%p
`
	tree = `
group site/database { pids { pids.max = 77; } }
group lent { perm { admin { uid = 5004; dperm = 750; } } devices { devices.deny = "c 1:3 w"; } }
`
)

func (h *host) usersOnlyLook(t *testing.T) {
	uid := h.newUID()
	if got := guest.Run(t, guest.As(uid, "corral", "status")); got.Status != 0 || !strings.Contains(got.Stdout, "ready") {
		t.Errorf("status: %+v", got)
	}
	for _, line := range []string{"corral reload --dry-run", fmt.Sprintf("rctl -a --for 1m user:%d:maxproc:deny=900", uid)} {
		words := strings.Fields(line)
		if got := guest.Run(t, guest.As(uid, words[0], words[1:]...)); got.Status == 0 || !strings.Contains(got.Stderr, "only root") {
			t.Errorf("%s: %+v", line, got)
		}
	}
}

// connectAs opens connections from a thread that has that uid, and ends with it.
func connectAs(t *testing.T, uid uint32, socket string, count int) (connections []net.Conn) {
	failure := make(chan error)
	go func() {
		runtime.LockOSThread()
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, 0, uintptr(uid), 0); errno != 0 {
			failure <- errno
			return
		}
		for range count {
			connection, err := net.Dial("unix", socket)
			if err != nil {
				failure <- err
				return
			}
			t.Cleanup(func() { _ = connection.Close() })
			connections = append(connections, connection)
		}
		failure <- nil
	}()
	guest.Must(t, <-failure)
	return connections
}

// keepSilent has a user and root pass the quota of connections, and sees that root and others are
// still answered. The check that the daemon hangs up is for later, so that nothing waits for that.
func (h *host) keepSilent(t *testing.T) (checkEnded func(*testing.T)) {
	const quota, extra = 16, 4
	socket := filepath.Join(h.StateDir, "control.sock")
	connections := connectAs(t, h.newUID(), socket, quota+extra)
	connectAs(t, 0, socket, quota+extra)
	for _, uid := range []uint32{0, h.newUID()} {
		if got := guest.Run(t, guest.As(uid, "corral", "status")); got.Status != 0 {
			t.Errorf("as uid %d: %+v", uid, got)
		}
	}
	return func(t *testing.T) {
		refused := 0
		for _, connection := range connections {
			guest.Must(t, connection.SetReadDeadline(time.Now().Add(guest.Deadline)))
			answer, err := io.ReadAll(connection)
			guest.Must(t, err)
			if strings.Contains(string(answer), "too many") {
				refused++
			}
		}
		if refused != extra {
			t.Errorf("%d of %d connections were refused", refused, len(connections))
		}
	}
}

func (h *host) pinsAreRoots(t *testing.T) {
	if guest.MustRun(t, "ls", h.PinDir) == "" {
		t.Fatal("nothing is pinned")
	}
	if got := guest.Run(t, guest.As(h.newUID(), "ls", h.PinDir)); !strings.Contains(got.Stderr, "Permission denied") {
		t.Errorf("%+v", got)
	}
}

func (h *host) inheritOutlastsSetuid(t *testing.T) {
	launcher := guest.CopyActor(t, filepath.Join(guest.Dir(t), "launcher"))
	for program, want := range map[string]string{launcher: "/launched", "actor": "/placed"} {
		pid := guest.StartActor(t, exec.Command(program, "seteuid", fmt.Sprint(placedUID))).Ready()
		guest.WaitForMoves(t, h.PinDir)
		guest.WaitInCgroup(t, pid, "pids", want)
	}
}

func (h *host) execUndoesAMove(t *testing.T) {
	next := guest.CopyActor(t, filepath.Join(guest.Dir(t), "next"))
	actor := guest.StartActor(t, guest.As(placedUID, "actor", "say", "await-input", "exec", next))
	guest.WaitInCgroup(t, actor.Ready(), "pids", "/placed")
	moveByHand(t, actor.PID, "/chosen")
	guest.WaitForMoves(t, h.PinDir)
	guest.WaitInCgroup(t, actor.PID, "pids", "/chosen")
	actor.Resume()
	guest.WaitInCgroup(t, actor.Ready(), "pids", "/placed")
}

func (h *host) namesAreChosen(t *testing.T) {
	actor, err := exec.LookPath("actor")
	guest.Must(t, err)
	for _, choice := range []struct {
		uid          uint32
		name, cgroup string
	}{
		{amongUID, "database", "/site/database"},
		{apartUID, "database", "/site/programs/database"},
		{placedUID, "favoured", "/favoured"},
		{placedUID, "launcher", "/placed"},
	} {
		link := filepath.Join(guest.Dir(t), choice.name)
		guest.Must(t, os.Symlink(actor, link))
		pid := guest.StartActor(t, guest.As(choice.uid, link)).Ready()
		guest.WaitForMoves(t, h.PinDir)
		guest.WaitInCgroup(t, pid, "pids", choice.cgroup)
	}
}

func (h *host) limitsFollowTheRealUID(t *testing.T) {
	caller, owner := h.newUID(), h.newUID()
	original, err := exec.LookPath("consume")
	guest.Must(t, err)
	program := filepath.Join(guest.Dir(t), "setuid")
	guest.MustRun(t, "cp", original, program)
	guest.Must(t, errors.Join(os.Chown(program, int(owner), int(owner)), os.Chmod(program, 0o755|os.ModeSetuid)))
	limit(t, caller, "nthr:deny=4")
	limit(t, owner, "nthr:deny=2")

	w := guest.StartWorker(t, guest.As(caller, program))
	if status := guest.Read(t, fmt.Sprintf("/proc/%d/status", w.PID)); !strings.Contains(status, fmt.Sprintf("Uid:\t%d\t%d", caller, owner)) {
		t.Fatalf("the program is not setuid:\n%s", status)
	}
	w.Expect(t, "thread", 0, 3, unix.EAGAIN)
}
