//go:build !cgo

package cgtools

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
)

// execAsStarted is execvp. Most signals that the caller ignores are reset.
func execAsStarted(args []string) error {
	program, err := exec.LookPath(args[0])
	if errors.Is(err, exec.ErrNotFound) {
		return syscall.ENOENT
	} else if err != nil && !errors.Is(err, exec.ErrDot) {
		return err
	}
	if err = syscall.Exec(program, args, os.Environ()); errors.Is(err, syscall.ENOEXEC) {
		err = syscall.Exec("/bin/sh", append([]string{"/bin/sh", program}, args[1:]...), os.Environ())
	}
	return err
}
