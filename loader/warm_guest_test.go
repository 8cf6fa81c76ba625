//go:build guest

package loader

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/loader/mover"
)

// traceMoves returns a function that lists the moves so far, with the ids of the writer and of the moved thread.
func traceMoves(t *testing.T) func() [][]string {
	tracefs := t.TempDir()
	guest.Must(t, unix.Mount("tracefs", tracefs, "tracefs", 0, ""))
	t.Cleanup(func() { guest.Must(t, unix.Unmount(tracefs, 0)) })
	enable := guest.Write(t, tracefs+"/events/cgroup/cgroup_attach_task/enable", "1")
	t.Cleanup(func() { guest.Write(t, enable, "0") })
	guest.Write(t, tracefs+"/trace", "")
	move := regexp.MustCompile(`-(\d+) +\[.* cgroup_attach_task: .* pid=(\d+) `)
	return func() [][]string { return move.FindAllStringSubmatch(guest.Read(t, tracefs+"/trace"), -1) }
}

// Some kernels take no lock when a thread moves itself, and the first thread stands for the process.
func TestTheLockIsWarmedWithAnotherOfTheDaemonsThreads(t *testing.T) {
	h := openHarness(t, Options{Warm: mover.WarmAlways})
	h.install(t, "5000:actor pids warm")
	moves := traceMoves(t)
	guest.Eventually(t, func() error {
		if count := len(moves()); count < 10 {
			return fmt.Errorf("%d warming writes", count)
		}
		return nil
	})
	for _, move := range moves() {
		writer, moved := move[1], move[2]
		if _, err := os.Stat("/proc/self/task/" + moved); err != nil || moved == writer || moved == strconv.Itoa(os.Getpid()) {
			t.Fatalf("thread %s of process %d moved %s: %v", writer, os.Getpid(), moved, err)
		}
	}
}
