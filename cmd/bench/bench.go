package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"corral/cmd/internal/demo"
	"corral/loader/cgroupfs"
)

//go:embed programs/workload.c
var workloadSource string

const (
	accountCount = 1000
	// maxProcesses is a net under a workload that goes wrong.
	maxProcesses = "15000"
)

// bench is the sandbox, with a private /etc and /run in which cgrulesengd finds its fixed paths.
type bench struct {
	ctx                  context.Context
	runs                 int
	corralPath, plotPath string

	box *demo.Sandbox
	// uid is the account bench0; those up to bench999 follow it.
	uid uint32
	// mount has the pids controller, and placed is where both daemons put processes in it.
	mount  *cgroupfs.Mount
	placed string
	// address is where Prometheus scrapes.
	address string
	// podsMade gives each a cgroup of its own.
	podsMade int
}

func (b *bench) open() (err error) {
	if b.corralPath, err = filepath.Abs(b.corralPath); err != nil {
		return err
	}
	if b.box, err = demo.EnterSandbox("corral-bench"); err != nil {
		return err
	}
	if b.uid, err = demo.FreeUIDs(); err != nil {
		return err
	}
	if b.placed, err = b.box.Make(demo.Work + "/placed"); err != nil {
		return err
	}
	if b.mount = b.box.Pids; b.mount == nil {
		b.mount = b.box.Unified
		for _, cgroup := range []string{b.box.Root, filepath.Dir(b.placed)} {
			if err := b.mount.Write(cgroup, "cgroup.subtree_control", "+pids"); err != nil {
				return fmt.Errorf("the root cgroup must delegate the pids controller: %w", err)
			}
		}
	}
	if b.address, err = freeAddress(); err != nil {
		return err
	}
	return errors.Join(b.mount.Write(b.box.Root, "pids.max", maxProcesses), b.makePrivateFiles(), b.compile(), b.startPrometheus())
}

func (b *bench) close() error {
	if b.box == nil {
		return nil
	}
	return b.box.Close()
}

func (b *bench) path(name string) string { return filepath.Join(b.box.Dir, name) }

func (b *bench) makePrivateFiles() error {
	if err := errors.Join(os.Mkdir(b.path("upper"), 0o755), os.Mkdir(b.path("overlay"), 0o755)); err != nil {
		return err
	}
	// Nothing below may be written unless this mount hides the real /etc.
	if err := demo.Mount("overlay", "/etc", "lowerdir=/etc,upperdir="+b.path("upper")+",workdir="+b.path("overlay")); err != nil {
		return err
	}
	passwd, err := os.ReadFile("/etc/passwd")
	for i := range uint32(accountCount) {
		passwd = fmt.Appendf(passwd, "bench%d:x:%d:%[2]d::/:/bin/false\n", i, b.uid+i)
	}
	// Maps are sized by this. The daemon reads what systemd sets, and the machine's own stays.
	err = errors.Join(err, os.WriteFile(b.path("pid_max"), []byte("4194304\n"), 0o644), unix.Mount(b.path("pid_max"), "/proc/sys/kernel/pid_max", "", unix.MS_BIND, ""))
	return errors.Join(err, os.WriteFile("/etc/passwd", passwd, 0o644), demo.Mount("tmpfs", "/run", "mode=755"),
		demo.Mount("tmpfs", "/etc/cgrules.d", ""), demo.Mount("tmpfs", "/etc/cgconfig.d", ""),
		os.RemoveAll("/etc/cgconfig.conf"), os.RemoveAll("/etc/cgrules.conf"), os.WriteFile("/etc/cgconfig.conf", nil, 0o644))
}

// compile leaves the workload under two names: rules match "probe" and not "workload".
func (b *bench) compile() error {
	compiler := exec.CommandContext(b.ctx, "gcc", "-O2", "-Wall", "-x", "c", "-o", b.path("workload"), "-")
	compiler.Stdin, compiler.Stderr = strings.NewReader(workloadSource), os.Stderr
	return errors.Join(compiler.Run(), os.Link(b.path("workload"), b.path("probe")))
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

func (b *bench) startPrometheus() error {
	config := fmt.Sprintf("scrape_configs: [{job_name: corral, scrape_interval: 5s, static_configs: [{targets: [%q]}]}]\n", b.address)
	if err := os.WriteFile(b.path("prometheus.yml"), []byte(config), 0o644); err != nil {
		return err
	}
	return b.background("prometheus", exec.Command("prometheus", "--config.file", b.path("prometheus.yml"),
		"--storage.tsdb.path", b.path("tsdb"), "--web.listen-address", "127.0.0.1:0"))
}

// background runs a command until its group is killed.
func (b *bench) background(group string, command *exec.Cmd) error {
	if err := b.box.Start(command, group); err != nil {
		return err
	}
	go func() { _ = command.Wait() }()
	return nil
}

// startGroup is where every workload begins.
const startGroup = demo.Work + "/start"

// workload runs the workload program as bench0 to its end, and returns its output.
func (b *bench) workload(words ...string) (io.Reader, error) {
	return b.runAs(b.uid, "workload", words...)
}

func (b *bench) runAs(uid uint32, name string, words ...string) (io.Reader, error) {
	// A file, because a pipe would wake this process for every line.
	output, err := os.OpenFile(b.path("output"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer output.Close()
	command := demo.As(uid, exec.CommandContext(b.ctx, b.path(name), words...))
	command.Stdout, command.Stderr, command.Env = output, os.Stderr, []string{}
	if err := b.box.Start(command, startGroup); err != nil {
		return nil, err
	}
	if err := command.Wait(); err != nil {
		return nil, errors.Join(b.ctx.Err(), err)
	}
	text, err := os.ReadFile(b.path("output"))
	return bytes.NewReader(text), err
}

// execsPerSecond has the workload, under one of its names, fork, execute and wait for itself on
// every CPU.
func (b *bench) execsPerSecond(name string, count int) (float64, error) {
	output, err := b.runAs(b.uid, name, "storm", fmt.Sprint(count), b.path(name))
	if err != nil {
		return 0, err
	}
	var rate, total float64
	for err == nil {
		total += rate
		_, err = fmt.Fscan(output, &rate)
	}
	if !errors.Is(err, io.EOF) {
		return 0, err
	}
	return total, nil
}

// hold starts sleeping processes, spread over some of the accounts, until release is called.
func (b *bench) hold(processes, users int) (release func() error, err error) {
	return b.holdAs("hold", processes, users)
}

func (b *bench) holdAs(role string, processes, users int) (release func() error, err error) {
	command := exec.Command(b.path("probe"), role, fmt.Sprint(processes), fmt.Sprint(b.uid), fmt.Sprint(users))
	started, theirs, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer started.Close()
	command.Stdout, command.Stderr = theirs, os.Stderr
	if err := errors.Join(b.background(startGroup, command), theirs.Close()); err != nil {
		return nil, err
	}
	_, err = io.ReadAll(started)
	return func() error {
		return errors.Join(b.box.Unified.Write(b.placed, "cgroup.kill", "1"), b.box.Kill(startGroup), b.awaitPlaced(0))
	}, err
}
