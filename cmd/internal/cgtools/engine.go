package cgtools

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"corral/accounting/history"
	"corral/cmd/internal/api"
	"corral/cmd/internal/daemon"
	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/loader/matcher"
	"corral/loader/mover"
)

// EngineFlags are the options of cgrulesengd.
type EngineFlags struct {
	// Args are the options as given, for the copy that runs in the background.
	Args                     []string
	Verbose, Quiet           int
	NoLog, Foreground, Debug bool
	LogFile, Syslog          string
	// LogLevel is $CGROUP_LOGLEVEL.
	LogLevel                string
	SocketUser, SocketGroup string
	Version                 string
	// Defaults has the daemon follow the files of libcgroup's service.
	Defaults bool
}

const engineName = "cgrulesengd"

// RunEngine is cgrulesengd.
func RunEngine(ctx context.Context, flags EngineFlags) error {
	if os.Geteuid() != 0 {
		return head(failf(1, "only root can run the daemon"), "Error: Only root can start/stop the control group rules engine daemon")
	}
	owner, err := api.ResolveSocketOwner(flags.SocketUser, flags.SocketGroup)
	if _, noUser := api.ResolveSocketOwner(flags.SocketUser, ""); noUser != nil {
		return head(failure{err, 3}, "Cannot find user %s", flags.SocketUser)
	} else if err != nil {
		return head(failure{err, 3}, "Cannot find group %s", flags.SocketGroup)
	}
	if !flags.Foreground && !flags.Debug {
		return startInBackground(ctx, flags.Args)
	}
	log, err := flags.logger()
	if err != nil {
		return err
	}
	// Init scripts find the daemon by this name, however it was started.
	_ = os.WriteFile("/proc/self/comm", []byte(engineName), 0)
	leave, _ := matcher.ParseLeave(nil)
	settings := new(eventlog.Settings)
	return daemon.Run(ctx, daemon.Options{
		Leave: leave, Warm: mover.WarmAuto, StateDir: control.StateDir(), PinDir: daemon.DefaultPinDir, History: history.Default,
		CgredOwner: owner, Version: flags.Version, Log: settings.Beside(log.Handler()), ReadsCgredDefaults: flags.Defaults, LogSettings: settings,
	})
}

// startInBackground returns once the daemon is ready, or with its reason for not starting.
func startInBackground(ctx context.Context, args []string) error {
	child := exec.Command("/proc/self/exe", append(args, "--nodaemon")...)
	child.Args[0], child.SysProcAttr = engineName, &syscall.SysProcAttr{Setsid: true}
	var complaint strings.Builder
	child.Stderr = &complaint
	if err := child.Start(); err != nil {
		return err
	}
	exited := make(chan error, 1)
	go func() { exited <- child.Wait() }()
	for {
		select {
		case err := <-exited:
			return errors.New(cmp.Or(strings.TrimPrefix(strings.TrimSpace(complaint.String()), engineName+": "), fmt.Sprint("the daemon ended: ", err)))
		case <-time.After(20 * time.Millisecond):
		}
		if status, err := daemon.StatusRoute.Call(ctx, control.StateDir(), struct{}{}); err == nil && status.PID == child.Process.Pid {
			return nil
		}
	}
}
