package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/prometheus/procfs"

	"corral/cmd/internal/daemon"
	"corral/internal/proc"
)

// Work is the group beneath which a sandboxed daemon acts, and to which its destinations are relative.
const Work = "work"

// Daemon is a `corral run` that can touch nothing outside the sandbox.
type Daemon struct {
	PID                 int
	StateDir, RulesPath string

	sandbox *Sandbox
	process *os.Process
	exited  chan struct{}
}

// StartDaemon runs the corral at program with these files, and returns once it is ready.
func (s *Sandbox) StartDaemon(ctx context.Context, program, rules, limits string, flags ...string) (*Daemon, error) {
	d := &Daemon{
		StateDir: filepath.Join(s.Dir, "state"), RulesPath: filepath.Join(s.Dir, "cgrules.conf"),
		sandbox: s, exited: make(chan struct{}),
	}
	limitsPath, logPath := filepath.Join(s.Dir, "rctl.conf"), filepath.Join(s.Dir, "log")
	log, logErr := os.Create(logPath)
	work, workErr := s.Make(Work)
	if err := errors.Join(logErr, workErr, os.WriteFile(d.RulesPath, []byte(rules), 0o644), os.WriteFile(limitsPath, []byte(limits), 0o644)); err != nil {
		return nil, err
	}
	defer log.Close()
	command := exec.Command(program, append([]string{
		"run", "--rules", d.RulesPath, "--config", os.DevNull, "--limits", limitsPath, "--only-under", work, "--cgroup-root", work,
		"--state-dir", d.StateDir, "--pin-dir", filepath.Join(s.Dir, "bpf/corral"),
	}, flags...)...)
	command.Stderr = log
	// A unit that runs the demo must not take this daemon for its own.
	command.Env = append(os.Environ(), "NOTIFY_SOCKET=")
	if err := s.Start(command, "daemon"); err != nil {
		return nil, err
	}
	d.PID, d.process = command.Process.Pid, command.Process
	go func() {
		_ = command.Wait()
		close(d.exited)
	}()
	for {
		if _, err := daemon.StatusRoute.Call(ctx, d.StateDir, struct{}{}); err == nil {
			return d, nil
		}
		select {
		case <-ctx.Done():
			return nil, errors.Join(ctx.Err(), d.Stop())
		case <-d.exited:
			text, _ := os.ReadFile(logPath)
			return nil, fmt.Errorf("the daemon did not start:\n%s", text)
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// Stop ends the daemon and unloads its programs.
func (d *Daemon) Stop() error {
	_ = d.process.Signal(syscall.SIGTERM)
	<-d.exited
	_, err := daemon.Unload(d.StateDir, filepath.Join(d.sandbox.Dir, "bpf/corral"))
	return err
}

// FreeUIDs returns the first of 100,000 uids in a row that no process has.
func FreeUIDs() (uint32, error) {
	// Above the ranges that systemd gives to containers.
	const lowest, stride = 2_000_000_000, 100_000
	processes, err := procfs.AllProcs()
	if err != nil {
		return 0, err
	}
	first := uint32(lowest)
	for _, process := range processes {
		status, _ := proc.ReadStatus(process.PID)
		for _, uid := range status.UIDs {
			if uid >= first && uid < lowest+1000*stride {
				first = (uid/stride + 1) * stride
			}
		}
	}
	return first, nil
}

// As makes a command run with that uid and gid.
func As(id uint32, command *exec.Cmd) *exec.Cmd {
	command.Dir, command.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: id, Gid: id}}
	return command
}
