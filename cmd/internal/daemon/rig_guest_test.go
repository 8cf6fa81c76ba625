//go:build guest

package daemon_test

import (
	"os/exec"
	"path/filepath"
	"testing"

	"corral/cmd/internal/daemon"
	"corral/internal/guest"
	"corral/rules/source"
)

const (
	alice = 2001
	bob   = 2002
	carol = 2003
	staff = 3001
)

// rig is a daemon that the cases of one test share, since a start takes seconds under emulation.
type rig struct {
	*guest.Daemon
	t   *testing.T
	dir string
}

func newRig(t *testing.T, setup guest.Setup) rig { return rigOn(t, guest.StartDaemon, setup) }

func sharedRig(t *testing.T, setup guest.Setup) rig { return rigOn(t, guest.SharedDaemon, setup) }

func rigOn(t *testing.T, daemon func(*testing.T, guest.Setup) *guest.Daemon, setup guest.Setup) rig {
	guest.ForbidFaults(t)
	guest.AddUser(t, "alice", alice)
	guest.AddUser(t, "bob", bob)
	return rig{daemon(t, setup), t, guest.Dir(t)}
}

// with runs a case under its own rules.
func (r rig) with(name, rules string, body func(r rig)) {
	r.t.Run(name, func(t *testing.T) {
		r.t = t
		r.use(rules)
		body(r)
	})
}

func (r rig) reload(rules string) source.Diagnostics {
	r.t.Helper()
	guest.Write(r.t, r.RulesPath, rules)
	ds, err := daemon.ReloadRoute.Call(r.t.Context(), r.StateDir, struct{}{})
	guest.Must(r.t, err)
	return ds
}

func (r rig) use(rules string) {
	r.t.Helper()
	if ds := r.reload(rules); ds.Has(source.Error) {
		r.t.Fatal(ds)
	}
}

// program returns the path of a new copy of the actor.
func (r rig) program(name string) string { return guest.CopyActor(r.t, filepath.Join(r.dir, name)) }

// run returns once the program has done its part.
func (r rig) run(uid uint32, path string, words ...string) int {
	r.t.Helper()
	return r.start(guest.As(uid, path, words...))
}

func (r rig) start(command *exec.Cmd) int {
	r.t.Helper()
	return guest.StartActor(r.t, command).Ready()
}

// expect checks where a process is once the daemon has nothing left to do.
func (r rig) expect(pid int, controller, want string) {
	r.t.Helper()
	if guest.Machine() == "arm64" {
		// There the daemon hears of a change of ids later, from the proc connector.
		guest.WaitInCgroup(r.t, pid, controller, want)
	}
	guest.WaitForMoves(r.t, r.PinDir)
	if got, err := guest.CgroupOf(pid, controller); err != nil || got != want {
		r.t.Errorf("process %d is in %s:%s, want %s (%v)", pid, controller, got, want, err)
	}
}

func (r rig) expectPids(pid int, want string) {
	r.t.Helper()
	r.expect(pid, "pids", want)
}

// onV1 picks the expectation for this guest.
func onV1(v1, v2 string) string {
	if guest.IsV1() {
		return v1
	}
	return v2
}
