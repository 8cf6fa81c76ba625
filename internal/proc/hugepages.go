package proc

import (
	"os/exec"
	"sync"

	"golang.org/x/sys/unix"
)

// Where transparent huge pages are always on, the kernel fills in the gaps of a small heap, which
// nearly doubles the resident memory.

var (
	hugePagesMu sync.Mutex
	// hugePagesRefused is false if the process was started without them.
	hugePagesRefused bool
)

// RefuseHugePages does nothing on a kernel that cannot.
func RefuseHugePages() {
	hugePagesMu.Lock()
	defer hugePagesMu.Unlock()
	if already, err := unix.PrctlRetInt(unix.PR_GET_THP_DISABLE, 0, 0, 0, 0); err == nil && already == 0 {
		hugePagesRefused = disableHugePages(1) == nil
	}
}

// RunWithHugePages runs a command that does not inherit the refusal.
func RunWithHugePages(command *exec.Cmd) error {
	if err := startWithHugePages(command); err != nil {
		return err
	}
	return command.Wait()
}

func startWithHugePages(command *exec.Cmd) error {
	hugePagesMu.Lock()
	defer hugePagesMu.Unlock()
	if hugePagesRefused && disableHugePages(0) == nil {
		defer func() { _ = disableHugePages(1) }()
	}
	return command.Start()
}

func disableHugePages(value uintptr) error {
	return unix.Prctl(unix.PR_SET_THP_DISABLE, value, 0, 0, 0)
}
