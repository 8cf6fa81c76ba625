package action

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Target is a process held by a pidfd, so that nothing done to it can reach a later process with
// the same pid.
type Target struct {
	PID int
	fd  int
}

// Acquire opens a process. It fails with os.ErrProcessDone unless isAlive, which it calls once
// the pidfd is open, confirms that the intended process still has that pid.
func Acquire(pid int, isAlive func() bool) (*Target, error) {
	fd, err := unix.PidfdOpen(pid, 0)
	if !isAlive() || err == unix.ESRCH {
		if err == nil {
			_ = unix.Close(fd)
		}
		return nil, os.ErrProcessDone
	}
	if err != nil {
		return nil, os.NewSyscallError("pidfd_open", err)
	}
	return &Target{PID: pid, fd: fd}, nil
}

// Close releases the pidfd.
func (t *Target) Close() { _ = unix.Close(t.fd) }

// Signal sends a signal.
func (t *Target) Signal(signal syscall.Signal) error {
	err := unix.PidfdSendSignal(t.fd, signal, nil, 0)
	if err == unix.ESRCH {
		return os.ErrProcessDone
	}
	return os.NewSyscallError("pidfd_send_signal", err)
}

// Exited reports whether the process has ended. Until it has, its pid is still its own.
func (t *Target) Exited() bool {
	ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(t.fd), Events: unix.POLLIN}}, 0)
	return ready > 0
}
