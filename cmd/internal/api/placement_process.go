package api

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"corral/internal/control"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

// process is a pid, with a pidfd that tells whether it still means the same process.
type process struct {
	pid, pidfd int
}

// holdFor takes a pid in the caller's own numbering, or 0 for the caller.
func holdFor(peer control.Peer, pid int) (_ *process, err error) {
	if pid == 0 {
		pid = peer.PID
	} else if pid, err = peer.HostPID(pid); err != nil {
		return nil, err
	}
	return hold(pid)
}

func hold(pid int) (*process, error) {
	p := &process{pid: pid}
	if pid <= 0 || pid != int(int32(pid)) {
		return nil, p.gone()
	}
	if pid == 1 || pid == os.Getpid() {
		return nil, fmt.Errorf("process %d is never moved", pid)
	}
	var err error
	// A thread's id gives EINVAL, or on newer kernels ENOENT.
	if p.pidfd, err = unix.PidfdOpen(pid, 0); errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) {
		return nil, p.gone()
	}
	return p, err
}

func (p *process) close() { _ = unix.Close(p.pidfd) }

func (p *process) gone() error { return fmt.Errorf("process %d: %w", p.pid, unix.ESRCH) }

// isAlive is true of a zombie too, whose pid cannot be reused either.
func (p *process) isAlive() bool {
	return !errors.Is(unix.PidfdSendSignal(p.pidfd, 0, nil, 0), unix.ESRCH)
}

// belongsTo is false of a setuid program that the user started.
func (p *process) belongsTo(uid uint32) bool {
	status, err := proc.ReadStatus(p.pid)
	return err == nil && status.UIDs == [4]uint32{uid, uid, uid, uid} && p.isAlive()
}

func (p *process) moveTo(m *cgroupfs.Mount, cgroup string) error {
	if !p.isAlive() {
		return p.gone()
	}
	if err := m.Admit(cgroup, p.pid); err != nil || p.isAlive() {
		return err
	}
	// cgroup.procs takes only a number, and that may just have passed to a newborn. Its parent
	// shows where it was.
	if status, err := proc.ReadStatus(p.pid); err == nil {
		if cgroups, err := cgroupfs.CgroupsOf(status.PPID); err == nil {
			_ = m.Move(cgroups[m.ID], p.pid)
		}
	}
	return p.gone()
}

// credentialsOf adds the supplementary groups to what the socket says of the caller.
func credentialsOf(peer control.Peer) (cgroupfs.Credentials, error) {
	status, err := proc.ReadStatus(peer.PID)
	// The pid may have passed to another user's process since the connection was made.
	if err != nil || status.UIDs[0] != peer.UID || status.UIDs[1] != peer.UID {
		return cgroupfs.Credentials{}, errors.New("the process that made the request is gone")
	}
	return cgroupfs.Credentials{UID: peer.UID, GIDs: append(status.Groups, peer.GID)}, nil
}
