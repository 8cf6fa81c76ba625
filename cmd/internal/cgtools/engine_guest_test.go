//go:build guest

package cgtools

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"corral/cmd/internal/daemon"
	"corral/internal/guest"
)

//guest:quick v1
func TestV1EngineFlagsAndSignals(t *testing.T) {
	addUsers(t)
	useDefaultFiles(t)
	dir := guest.Dir(t)
	t.Setenv("CORRAL_STATE_DIR", dir)
	syslog, err := net.ListenPacket("unixgram", "/dev/log")
	guest.Must(t, err)
	defer os.Remove("/dev/log")
	defer syslog.Close()
	t.Cleanup(func() { guest.MustRun(t, "corral", "unload") })

	wantFailure(t, exec.Command("cgrulesengd", "-x"), 2, "invalid option -- 'x'")
	wantFailure(t, exec.Command("cgrulesengd", "-s9"), 1, "unknown syslog facility")
	log := filepath.Join(dir, "log")
	guest.MustRun(t, "corral", "cgrulesengd", "-vvs3", "--logfile="+log, "-g", "crew")
	status, err := daemon.StatusRoute.Call(t.Context(), dir, struct{}{})
	guest.Must(t, err)
	if name := guest.Read(t, fmt.Sprintf("/proc/%d/comm", status.PID)); name != "cgrulesengd" || !strings.Contains(guest.Read(t, log), "ready") {
		t.Errorf("the daemon is named %s, and logged:\n%s", name, guest.Read(t, log))
	}
	guest.Must(t, syslog.SetDeadline(time.Now().Add(guest.Deadline)))
	// <158> is local3.info.
	for line := ""; !strings.HasPrefix(line, "<158>") || !strings.Contains(line, " CGRE["); {
		buffer := make([]byte, 4096)
		n, _, err := syslog.ReadFrom(buffer)
		guest.Must(t, err)
		line = string(buffer[:n])
	}

	// With the socket open to the group, the original cgexec can exempt its caller's process only.
	registered := startTail(t, inCrew(guest.As(ann, "/usr/bin/cgexec", "-g", "pids:open")))
	bobs := startTail(t, guest.As(bob, "env"))
	guest.WaitInCgroup(t, bobs, "pids", "/users/bob")
	if result := guest.Run(t, inCrew(guest.As(ann, "/usr/bin/cgclassify", "--sticky", fmt.Sprint(bobs)))); result.Status == 0 {
		t.Errorf("ann exempted bob's process: %+v", result)
	}
	for signal, group := range map[syscall.Signal]string{syscall.SIGUSR2: "second", syscall.SIGUSR1: "first"} {
		guest.Write(t, "/etc/cgrules.conf", "4001-4002 pids "+group+"\n")
		guest.Must(t, syscall.Kill(status.PID, signal))
		guest.WaitInCgroup(t, bobs, "pids", "/"+group)
	}
	guest.WaitInCgroup(t, registered, "pids", "/open")

	guest.Must(t, syscall.Kill(status.PID, syscall.SIGTERM))
	guest.Eventually(t, func() error {
		if syscall.Kill(status.PID, 0) == nil {
			return errors.New("the daemon still runs")
		}
		return nil
	})
}
