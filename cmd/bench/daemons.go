package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// usualRules is the size of the rule set where a row names none.
const usualRules = 100

// ruleSet is name rules that match nothing, half by path, and then the rules that match.
type ruleSet struct {
	count, users int
	// byUser adds a rule that names no program, for an account that runs nothing.
	byUser bool
	// more comes last, as it is.
	more string
}

var usual = ruleSet{count: usualRules, users: 1}

func (r ruleSet) text(destination string) string {
	var text strings.Builder
	for i := range r.count - r.users {
		fmt.Fprintf(&text, "bench%d:%sprogram%d pids %s\n", i%r.users, []string{"", "/opt/app/bin/"}[i%2], i, destination)
	}
	for user := range r.users {
		fmt.Fprintf(&text, "bench%d:probe pids %s\n", user, destination)
	}
	if r.byUser {
		fmt.Fprintf(&text, "bench%d pids %s\n", accountCount-1, destination)
	}
	return text.String() + r.more
}

// limits are loaded in every run. They are far above the workload, and none needs sampling.
const limits = `user:bench0:maxproc:log=20000
user:bench0:nthr:devctl=20000
user:bench0:maxproc:sigterm=30000
`

// running is a daemon under test.
type running struct {
	pid      int
	stateDir string
	stop     func() error
}

// settle lets Corral finish the tidying that follows a start.
func (r running) settle() {
	if r.stateDir != "" {
		time.Sleep(settleTime)
	}
}

// client returns a command of Corral's that works on that state directory.
func (b *bench) client(stateDir string, words ...string) *exec.Cmd {
	command := exec.Command(b.corralPath, words...)
	command.Env = []string{"CORRAL_STATE_DIR=" + stateDir}
	return command
}

type contender struct {
	name  string
	start func(b *bench, rules ruleSet) (running, error)
}

var (
	peer   = contender{"cgrulesengd", (*bench).startPeer}
	corral = corralWith(limits)
	// classifying loads no accounting, as it would for an earlier run's history.
	classifying = corralWith("", append(unscraped, "--history", "off")...)
	noDaemon    = contender{"no daemon", func(*bench, ruleSet) (running, error) { return running{stop: func() error { return nil }}, nil }}
)

func corralWith(limits string, flags ...string) contender {
	return contender{"Corral", func(b *bench, rules ruleSet) (running, error) {
		flags := append([]string{}, flags...)
		if !strings.Contains(strings.Join(flags, " "), "--web.listen-address") {
			flags = append(flags, "--web.listen-address", b.address)
		}
		d, err := b.box.StartDaemon(b.ctx, b.corralPath, rules.text("placed"), limits, flags...)
		if err != nil {
			return running{}, err
		}
		return running{d.PID, d.StateDir, d.Stop}, nil
	}}
}

// with runs a measurement while the daemon does.
func (b *bench) with(c contender, rules ruleSet, measure func(running) error) error {
	daemon, err := c.start(b, rules)
	if err != nil {
		return err
	}
	return errors.Join(measure(daemon), daemon.stop(), b.ctx.Err())
}

func (b *bench) startPeer(rules ruleSet) (running, error) {
	const socket = "/run/cgred.socket"
	if err := errors.Join(os.RemoveAll(socket), os.WriteFile("/etc/cgrules.conf", []byte(rules.text(b.placed)), 0o644)); err != nil {
		return running{}, err
	}
	command := exec.Command("/usr/sbin/cgrulesengd", "--nodaemon", "--nolog")
	if err := b.background("peer", command); err != nil {
		return running{}, err
	}
	// It makes the socket once it has scanned the running processes and subscribed.
	err := b.await("cgrulesengd to start", func() bool {
		_, err := os.Stat(socket)
		return err == nil
	})
	return running{pid: command.Process.Pid, stop: func() error { return b.box.Kill("peer") }}, err
}

func (b *bench) await(what string, done func() bool) error {
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if b.ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s", what)
		}
	}
	return nil
}

func (b *bench) awaitPlaced(processes int) error {
	return b.await(fmt.Sprint(processes, " placed processes"), func() bool {
		current, _ := b.mount.Read(b.placed, "pids.current")
		return current == strconv.Itoa(processes)
	})
}

// cpuTime is the CPU time of all of a process's threads.
func cpuTime(pid int) time.Duration {
	const schedulerClock = 2
	var used unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|schedulerClock), &used)
	return time.Duration(used.Nano())
}
