package hook

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Pidfd holds a process, so that nothing done to it can reach a later one with the same pid.
type Pidfd struct {
	PID int
	fd  int
}

// openPidfd opens a process. It fails with os.ErrProcessDone unless isAlive, which it calls once
// the pidfd is open, confirms that the intended process still has that pid.
func openPidfd(pid int, isAlive func() bool) (*Pidfd, error) {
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
	return &Pidfd{PID: pid, fd: fd}, nil
}

// Close releases the pidfd.
func (p *Pidfd) Close() { _ = unix.Close(p.fd) }

func (p *Pidfd) signal(signal syscall.Signal) error {
	err := unix.PidfdSendSignal(p.fd, signal, nil, 0)
	if err == unix.ESRCH {
		return os.ErrProcessDone
	}
	return os.NewSyscallError("pidfd_send_signal", err)
}

// Exited reports whether the process has ended. Until it has, its pid is still its own.
func (p *Pidfd) Exited() bool {
	ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}, 0)
	return ready > 0
}
