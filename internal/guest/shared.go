//go:build guest

package guest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"corral/internal/guest/job"
)

// SharedHook is the shared daemon's devctl hook, which a test may rewrite.
const SharedHook = job.SharedDir + "/hook"

// SharedDaemon puts the files in force until the test ends, in a daemon that serves every test marked
// //guest:shares, whatever its package. Its counters do not start at zero, and it must not be stopped.
func SharedDaemon(t *testing.T, setup Setup) *Daemon {
	t.Helper()
	if os.Getenv(job.SharingVariable) == "" || setup.Flags != nil || setup.PlacesOnly {
		t.Fatal("the shared daemon takes no flags, and needs a //guest:shares line")
	}
	Must(t, os.MkdirAll(job.SharedDir, 0o755))
	Must(t, os.WriteFile(SharedHook, []byte("#!/bin/sh\n"), 0o755))
	d := daemonIn(t, job.SharedDir, job.SharedPinDir)
	d.Address, d.Flags = "127.0.0.1:19742", []string{"--tell-users", "--devctl-hook", SharedHook}
	d.writeFiles(setup)
	if pidFile := filepath.Join(job.SharedDir, "pid"); exists(pidFile) {
		pid, err := strconv.Atoi(Read(t, pidFile))
		Must(t, err)
		d.process, err = os.FindProcess(pid)
		Must(t, err)
		MustRun(t, "corral", "reload")
	} else {
		d.Start()
		Write(t, pidFile, strconv.Itoa(d.PID()))
	}
	t.Cleanup(func() {
		d.writeFiles(Setup{})
		MustRun(t, "corral", "reload")
		// This fails if there is no rule.
		Run(t, exec.Command("rctl", "-r", ":"))
	})
	return d
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
