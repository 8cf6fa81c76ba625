//go:build guest

// Package guest holds helpers for tests that run inside a QEMU guest.
package guest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"corral/internal/guest/job"
)

// These tests mount, fork-bomb and rewrite /etc, so importing this package anywhere else is fatal.
func init() {
	if _, err := os.Stat(filepath.Join(job.Dir, job.SpecFile)); err != nil || os.Getenv("CORRAL_GUEST") == "" {
		fmt.Fprintln(os.Stderr, "these tests run only in a guest: use `make test-guest`")
		os.Exit(1)
	}
}

// Deadline is how long Eventually waits: ample under emulation on a busy host.
const Deadline = 60 * time.Second

// longestCommand keeps one that hangs from using up the time of the whole boot.
const longestCommand = 5 * time.Minute

func layout() job.Layout { return job.Layout(os.Getenv("CORRAL_GUEST")) }

// IsV1 reports whether the controllers are in v1 hierarchies under /sys/fs/cgroup.
func IsV1() bool { return layout() == job.V1 || layout() == job.Hybrid }

// Machine returns the guest's name, as in a //guest: line.
func Machine() string { return os.Getenv("CORRAL_MACHINE") }

// Source returns the path of a file in the repository.
func Source(path string) string { return filepath.Join(os.Getenv("CORRAL_SOURCE"), path) }

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until check returns nil, and fails with its last error at the deadline.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Deadline)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", Deadline, err)
		}
		time.Sleep(pause)
	}
}

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Run runs a command to its end, whatever its exit status.
func Run(t testing.TB, command *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	command.Stdout, command.Stderr = &stdout, &stderr
	Must(t, command.Start())
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	select {
	case err := <-ended:
		if err != nil && !errors.As(err, new(*exec.ExitError)) && !errors.Is(err, exec.ErrWaitDelay) {
			t.Fatal(err)
		}
	case <-time.After(longestCommand):
		processes, _ := exec.Command("ps", "--ppid", "2", "--deselect", "--sort=-pid", "-o", "pid,user,stat,rss,wchan:24,comm,cgroup").Output()
		_ = command.Process.Kill()
		t.Fatalf("%q hangs, among:\n%s", command.Args, processes)
	}
	return Result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// MustRun runs a command that must succeed, and returns its stdout.
func MustRun(t testing.TB, name string, args ...string) string {
	t.Helper()
	result := Run(t, exec.Command(name, args...))
	if result.Status != 0 {
		t.Fatalf("%s %q: %+v", name, args, result)
	}
	return result.Stdout
}

// Start starts a command, kills it when the test ends, and returns its pid.
func Start(t testing.TB, command *exec.Cmd) int {
	t.Helper()
	Must(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	return command.Process.Pid
}

// Dir returns a temporary directory that every user can enter.
func Dir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "t")
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Must(t, os.Chmod(dir, 0o755))
	return dir
}

// Read returns a file's text without surrounding blanks.
func Read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	return strings.TrimSpace(string(data))
}

// Write writes a file, and returns its path.
func Write(t testing.TB, path, text string) string {
	t.Helper()
	Must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}
