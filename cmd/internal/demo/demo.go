// Package demo shows the daemon at work on processes of its own, in a sandbox.
package demo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"corral/cmd/internal/daemon"
	"corral/loader"
	"corral/loader/cgroupfs"
)

const (
	patience   = 30 * time.Second
	orphans    = 50
	quietExecs = 200
)

// Each script prints the pids that the demo is to look at.
var scripts = map[string]string{
	"backup":  "echo $$; exec sleep 600",
	"editor":  "echo $$; exec sleep 600",
	"spawner": fmt.Sprintf("for i in $(seq %d); do (sleep 600 & echo $!); done", orphans),
	"build":   fmt.Sprintf("echo $$; read go; for i in $(seq %d); do /bin/true; done; echo $$", quietExecs),
	"hog":     "exec dd if=/dev/zero of=/dev/null bs=128M count=1000 2>/dev/null",
}

type demo struct {
	ctx    context.Context
	out    io.Writer
	box    *Sandbox
	daemon *Daemon
	uid    uint32
}

// Run plays the demo, and cleans up however it ends.
func Run(ctx context.Context, out io.Writer) (err error) {
	if err := loader.CheckHost(); err != nil {
		return err
	}
	box, err := EnterSandbox("corral-demo")
	if err != nil {
		return err
	}
	defer func() {
		if closeErr := box.Close(); closeErr != nil {
			err = errors.Join(err, closeErr)
			fmt.Fprintf(out, "\nCould not remove %s.\n", box.Root)
		} else {
			fmt.Fprintf(out, "\nRemoved %s and everything in it.\n", box.Root)
		}
	}()
	d := &demo{ctx: ctx, out: out, box: box}
	if err := d.start(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.daemon.Stop()) }()
	for _, scene := range []func() error{d.placeByRule, d.followForks, d.stayAsleep, d.enforceLimit} {
		if err := scene(); err != nil || ctx.Err() != nil {
			return errors.Join(ctx.Err(), err)
		}
	}
	return nil
}

func (d *demo) start() (err error) {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if d.uid, err = FreeUIDs(); err != nil {
		return err
	}
	for name, body := range scripts {
		if err := os.WriteFile(filepath.Join(d.box.Dir, name), []byte("#!/bin/sh\n"+body+"\n"), 0o755); err != nil {
			return err
		}
	}
	// "cgroup" is the v2 tree without a controller, which would have to be enabled in the real root.
	controllers := "cgroup"
	if d.box.Pids != nil {
		controllers = "cgroup,pids"
	}
	rules := fmt.Sprintf("*:backup    %[1]s  batch    inherit\n*:spawner   %[1]s  daemons  inherit\n%[2]d  %[1]s  users/%%u\n", controllers, d.uid)
	limits := fmt.Sprintf("user:%d:memoryuse:sigkill=32m/process\n", d.uid)
	fmt.Fprintf(d.out, "The daemon is confined to the new cgroup %s, and the workload runs as the unused uid %d.\n\n", d.box.Root, d.uid)
	fmt.Fprintf(d.out, "cgrules.conf\n%s\nrctl.conf\n%s", indent(rules), indent(limits))
	d.daemon, err = d.box.StartDaemon(d.ctx, self, rules, limits, "--web.listen-address", "")
	return err
}

func indent(lines string) string {
	return "    " + strings.ReplaceAll(strings.TrimSuffix(lines, "\n"), "\n", "\n    ") + "\n"
}

// script is a running script.
type script struct {
	*exec.Cmd
	input  io.Writer
	output *bufio.Reader
}

func (d *demo) launch(name string) (script, error) {
	command := As(d.uid, exec.CommandContext(d.ctx, filepath.Join(d.box.Dir, name)))
	input, inputErr := command.StdinPipe()
	output, outputErr := command.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return script{}, err
	}
	context.AfterFunc(d.ctx, func() { _ = output.Close() })
	return script{command, input, bufio.NewReader(output)}, d.box.Start(command, Work+"/start")
}

// arrival reads a pid from the script, and waits until that process is in the group.
func (d *demo) arrival(s script, group string) (pid int, err error) {
	if _, err := fmt.Fscanln(s.output, &pid); err != nil {
		return 0, fmt.Errorf("read from %s: %w", filepath.Base(s.Path), err)
	}
	want := filepath.Join(d.box.Root, Work, group)
	for deadline := time.Now().Add(patience); d.ctx.Err() == nil; time.Sleep(time.Millisecond) {
		cgroups, err := cgroupfs.CgroupsOf(pid)
		if err != nil || cgroups[0] == want && (d.box.Pids == nil || cgroups[d.box.Pids.ID] == want) {
			return pid, err
		}
		if time.Now().After(deadline) {
			return pid, fmt.Errorf("process %d is in %s and not in %s", pid, cgroups[0], want)
		}
	}
	return pid, d.ctx.Err()
}

func (d *demo) usersGroup() string { return fmt.Sprint("users/", d.uid) }

func (d *demo) placeByRule() error {
	fmt.Fprintln(d.out, "\n1. The kernel matches each exec, and the daemon moves the process.")
	for _, expected := range []struct{ name, group string }{{"backup", "batch"}, {"editor", d.usersGroup()}} {
		s, err := d.launch(expected.name)
		if err != nil {
			return err
		}
		pid, err := d.arrival(s, expected.group)
		if err != nil {
			return err
		}
		fmt.Fprintf(d.out, "    %s (pid %d) is in %s\n", expected.name, pid, expected.group)
	}
	return nil
}

func (d *demo) followForks() error {
	fmt.Fprintln(d.out, "\n2. A double fork does not escape.")
	s, err := d.launch("spawner")
	for i := 0; i < orphans && err == nil; i++ {
		_, err = d.arrival(s, "daemons")
	}
	if err == nil {
		fmt.Fprintf(d.out, "    all %d orphans of spawner are in daemons\n", orphans)
	}
	return err
}

func (d *demo) stayAsleep() error {
	fmt.Fprintln(d.out, "\n3. An exec that needs no move is settled in the kernel.")
	s, err := d.launch("build")
	if err == nil {
		_, err = d.arrival(s, d.usersGroup())
	}
	if err != nil {
		return err
	}
	before, beforeErr := daemon.StatusRoute.Call(d.ctx, d.daemon.StateDir, struct{}{})
	_, goErr := fmt.Fprintln(s.input)
	_, doneErr := s.output.ReadString('\n')
	after, afterErr := daemon.StatusRoute.Call(d.ctx, d.daemon.StateDir, struct{}{})
	if err := errors.Join(beforeErr, goErr, doneErr, afterErr); err != nil {
		return err
	}
	fmt.Fprintf(d.out, "    build made %d execs, and the daemon was woken %d times\n", after.Execs-before.Execs, after.Wakeups-before.Wakeups)
	return nil
}

func (d *demo) enforceLimit() error {
	fmt.Fprintln(d.out, "\n4. A limit fires.")
	s, err := d.launch("hog")
	if err != nil {
		return err
	}
	_ = s.Wait()
	status, _ := s.ProcessState.Sys().(syscall.WaitStatus)
	usage, _ := s.ProcessState.SysUsage().(*syscall.Rusage)
	if d.ctx.Err() != nil || status.Signal() != syscall.SIGKILL {
		return fmt.Errorf("hog was not killed by its limit: %v", s.ProcessState)
	}
	fmt.Fprintf(d.out, "    hog asked for 128 MiB and was killed at %d MiB\n", usage.Maxrss>>10)
	return nil
}
