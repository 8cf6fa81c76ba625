package tools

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

	"corral/internal/accounts"
	"corral/internal/control"
	"corral/internal/daemon"
	"corral/internal/placement"
	"corral/loader"
	"corral/rules/cgconfig"
	"corral/rules/source"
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
}

const engineName = "cgrulesengd"

// RunEngine is cgrulesengd.
func RunEngine(ctx context.Context, flags EngineFlags) error {
	if os.Geteuid() != 0 {
		return errors.New("only root can run the daemon")
	}
	owner, err := flags.socketOwner()
	if err != nil {
		return err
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
	leave, _ := loader.ParseLeave(nil)
	return daemon.Run(ctx, daemon.Options{
		Leave: leave, Warm: loader.WarmAuto, StateDir: control.StateDir(), PinDir: daemon.DefaultPinDir,
		CgredOwner: owner, Version: flags.Version, Log: log,
	})
}

func (f EngineFlags) socketOwner() (placement.SocketOwner, error) {
	var ds source.Diagnostics
	resolver := cgconfig.Resolver{Accounts: accounts.System{}, Diagnostics: &ds}
	owners := resolver.Resolve(cgconfig.Perm{Task: cgconfig.Access{
		User: cgconfig.Account{Name: cmp.Or(f.SocketUser, "0")}, Group: cgconfig.Account{Name: cmp.Or(f.SocketGroup, "0")},
	}})
	if ds.Has(source.Error) {
		return placement.SocketOwner{}, errors.New(ds[len(ds)-1].Cause)
	}
	return placement.SocketOwner{UID: uint32(owners.Task.UID), GID: uint32(owners.Task.GID)}, nil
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
