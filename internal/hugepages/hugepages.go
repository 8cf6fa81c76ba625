// Package hugepages keeps transparent huge pages out of this process. Where they are always on, the
// kernel fills in the gaps of a small heap, which nearly doubles the resident memory.
package hugepages

import (
	"os/exec"
	"sync"

	"golang.org/x/sys/unix"
)

var (
	mu sync.Mutex
	// refused is false if the process was started without them.
	refused bool
)

// Refuse does nothing on a kernel that cannot.
func Refuse() {
	mu.Lock()
	defer mu.Unlock()
	if already, err := unix.PrctlRetInt(unix.PR_GET_THP_DISABLE, 0, 0, 0, 0); err == nil && already == 0 {
		refused = setDisabled(1) == nil
	}
}

// Run runs a command that does not inherit the refusal.
func Run(command *exec.Cmd) error {
	if err := start(command); err != nil {
		return err
	}
	return command.Wait()
}

func start(command *exec.Cmd) error {
	mu.Lock()
	defer mu.Unlock()
	if refused && setDisabled(0) == nil {
		defer func() { _ = setDisabled(1) }()
	}
	return command.Start()
}

func setDisabled(value uintptr) error { return unix.Prctl(unix.PR_SET_THP_DISABLE, value, 0, 0, 0) }
