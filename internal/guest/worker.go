//go:build guest

package guest

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Worker is a running testdata/programs/consume.c, which names the steps.
type Worker struct {
	PID     int
	Command *exec.Cmd
	Input   io.Writer

	output  *os.File
	answers *bufio.Reader
}

// StartWorker starts a command in its own process group, which is killed when the test ends.
func StartWorker(t testing.TB, command *exec.Cmd) *Worker {
	t.Helper()
	if command.SysProcAttr == nil {
		command.SysProcAttr = &syscall.SysProcAttr{}
	}
	command.SysProcAttr.Setpgid = true
	input, err := command.StdinPipe()
	Must(t, err)
	output, err := command.StdoutPipe()
	Must(t, err)
	Must(t, command.Start())
	w := &Worker{PID: command.Process.Pid, Command: command, Input: input, output: output.(*os.File), answers: bufio.NewReader(output)}
	t.Cleanup(w.Kill)
	w.Must(t, "spin", 0, 0)
	return w
}

// WorkerOnPipes makes two FIFOs, and returns the arguments for a worker that something else is to start.
func WorkerOnPipes(t testing.TB, prefix string) (w *Worker, arguments []string) {
	t.Helper()
	open := func(path string) *os.File {
		Must(t, unix.Mkfifo(path, 0o666))
		pipe, err := os.OpenFile(path, os.O_RDWR, 0)
		Must(t, err)
		t.Cleanup(func() { _ = pipe.Close() })
		return pipe
	}
	w = &Worker{Input: open(prefix + ".in"), output: open(prefix + ".out")}
	w.answers = bufio.NewReader(w.output)
	return w, []string{prefix, prefix + ".in", prefix + ".out"}
}

// Kill ends the process group.
func (w *Worker) Kill() {
	if w.Command.ProcessState == nil {
		_ = unix.Kill(-w.PID, unix.SIGKILL)
		_ = w.Command.Wait()
	}
}

// Begin has the worker take a step count times, or for good if that is -1.
func (w *Worker) Begin(t testing.TB, step string, count, size int64) {
	t.Helper()
	_, err := fmt.Fprintln(w.Input, step, count, size)
	Must(t, err)
}

// Finish returns how often the step that was begun worked, and what refused it.
func (w *Worker) Finish(t testing.TB) (done int64, refusal syscall.Errno) {
	t.Helper()
	return w.FinishWithin(t, Deadline)
}

// FinishWithin is Finish for a step that may outlast the Deadline.
func (w *Worker) FinishWithin(t testing.TB, deadline time.Duration) (done int64, refusal syscall.Errno) {
	t.Helper()
	Must(t, w.output.SetReadDeadline(time.Now().Add(deadline)))
	if _, err := fmt.Fscanln(w.answers, &done, &refusal); err != nil {
		t.Fatalf("worker %d: %v", w.PID, err)
	}
	return done, refusal
}

// Do is Begin and Finish.
func (w *Worker) Do(t testing.TB, step string, count, size int64) (done int64, refusal syscall.Errno) {
	t.Helper()
	w.Begin(t, step, count, size)
	return w.Finish(t)
}

// Must takes a step that has to work each time.
func (w *Worker) Must(t testing.TB, step string, count, size int64) {
	t.Helper()
	if done, refusal := w.Do(t, step, count, size); done != count {
		t.Fatalf("%s worked %d times of %d: %v", step, done, count, refusal)
	}
}

// Expect takes a step until it fails, and checks how often it worked.
func (w *Worker) Expect(t testing.TB, step string, size, want int64, wantRefusal syscall.Errno) {
	t.Helper()
	if done, refusal := w.Do(t, step, want+2, size); done != want || refusal != wantRefusal {
		t.Fatalf("%s worked %d times and ended with %q, want %d and %q", step, done, refusal, want, wantRefusal)
	}
}

// WaitEnd waits for the worker to end by itself or by a signal. At the Deadline that is SIGALRM,
// which ends a frozen process too.
func (w *Worker) WaitEnd() syscall.WaitStatus {
	defer time.AfterFunc(Deadline, func() { _ = w.Command.Process.Signal(unix.SIGALRM) }).Stop()
	_ = w.Command.Wait()
	return w.Command.ProcessState.Sys().(syscall.WaitStatus)
}

// ChildrenOf returns the children of a process's first thread, the oldest first.
func ChildrenOf(t testing.TB, pid int) (children []int) {
	t.Helper()
	for field := range strings.FieldsSeq(Read(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))) {
		child, err := strconv.Atoi(field)
		Must(t, err)
		children = append(children, child)
	}
	return children
}

// RlimitOf returns one of a process's rlimits.
func RlimitOf(t testing.TB, pid, resource int) (limit unix.Rlimit) {
	t.Helper()
	Must(t, unix.Prlimit(pid, resource, nil, &limit))
	return limit
}

// WaitRlimit waits until a process has that rlimit.
func WaitRlimit(t testing.TB, pid, resource int, want unix.Rlimit) {
	t.Helper()
	Eventually(t, func() error {
		if got := RlimitOf(t, pid, resource); got != want {
			return fmt.Errorf("rlimit %d of process %d is %+v, want %+v", resource, pid, got, want)
		}
		return nil
	})
}

// IsInPauseCgroup reports whether a process is paused, or lately was.
func IsInPauseCgroup(pid int) bool {
	cgroup, _ := CgroupOf(pid, "")
	return strings.Contains(cgroup, "corral.pause")
}

// WaitPaused waits until a process is in a pause cgroup and has stopped using the CPU.
func WaitPaused(t testing.TB, pid int) {
	t.Helper()
	Eventually(t, func() error {
		wchan, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", pid))
		if !IsInPauseCgroup(pid) || string(wchan) != "do_freezer_trap" && string(wchan) != "get_signal" {
			return fmt.Errorf("process %d is not paused, but in %q", pid, wchan)
		}
		return nil
	})
}
