package cgroupfs

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	ProcsFile          = "cgroup.procs"
	SubtreeControlFile = "cgroup.subtree_control"
)

// Procs is a cgroup's cgroup.procs, held open. It is not safe for concurrent use.
type Procs struct {
	// ID is the cgroup's id; see Mount.CgroupID.
	ID     uint64
	fd     int
	digits [20]byte
}

// OpenProcs opens a cgroup for moves.
func (m *Mount) OpenProcs(cgroup string) (*Procs, error) {
	// The id and the file come from one descriptor, in case the cgroup is being replaced.
	dir, err := Open(m.Path(cgroup), unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: m.Path(cgroup), Err: err}
	}
	defer unix.Close(dir)
	var stat unix.Stat_t
	if err := unix.Fstat(dir, &stat); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: m.Path(cgroup), Err: err}
	}
	fd, err := unix.Openat(dir, ProcsFile, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: filepath.Join(m.Path(cgroup), ProcsFile), Err: err}
	}
	return &Procs{ID: stat.Ino, fd: fd}, nil
}

// Move moves a process with all its threads; 0 is the caller. It does not allocate, and its
// error is a bare errno: ENODEV once the cgroup has been removed.
func (p *Procs) Move(pid int) error {
	_, err := unix.Write(p.fd, strconv.AppendInt(p.digits[:0], int64(pid), 10))
	return err
}

// FD returns the descriptor, which takes a pid in decimal.
func (p *Procs) FD() int { return p.fd }

// Close closes the file.
func (p *Procs) Close() error { return unix.Close(p.fd) }

// Move moves one process into a cgroup.
func (m *Mount) Move(cgroup string, pid int) error {
	return m.Write(cgroup, ProcsFile, strconv.Itoa(pid))
}

// ExplainMoveError says why the kernel refused a move into the cgroup.
func ExplainMoveError(m *Mount, cgroup string, err error) string {
	errno, _ := errors.AsType[unix.Errno](err)
	switch errno {
	case unix.ESRCH:
		return "there is no such process"
	case unix.ENOENT, unix.ENODEV, unix.ENOTDIR:
		return fmt.Sprintf("%s does not exist", m.Path(cgroup))
	case unix.EBUSY:
		if enabled := m.Words(cgroup, SubtreeControlFile); len(enabled) > 0 {
			return fmt.Sprintf("%s controls %s for its child groups, and cgroup v2 allows no process in such a group; use a child group",
				cgroup, strings.Join(enabled, " "))
		}
		return "the cgroup's CPUs lack the bandwidth for this deadline process"
	case unix.ENOSPC:
		return fmt.Sprintf("%s has no CPU or no memory node; set cpuset.cpus and cpuset.mems", cgroup)
	case unix.EINVAL:
		if runtime, _ := m.Read(cgroup, "cpu.rt_runtime_us"); runtime == "0" {
			return fmt.Sprintf("a real-time process cannot enter %s, whose cpu.rt_runtime_us is 0", cgroup)
		}
		return "it is a kernel thread, or a real-time process that this kernel keeps in the root cpu cgroup"
	case unix.EOPNOTSUPP:
		kind, _ := m.Read(cgroup, "cgroup.type")
		return fmt.Sprintf("%s is of type %q, which cannot hold processes", cgroup, kind)
	case unix.EACCES, unix.EPERM:
		return explainDeniedMove(m, cgroup)
	case unix.EROFS:
		return fmt.Sprintf("%s is mounted read-only", m.Dir)
	}
	return err.Error()
}

func explainDeniedMove(m *Mount, cgroup string) string {
	procs := filepath.Join(m.Path(cgroup), ProcsFile)
	switch {
	case unix.Faccessat(unix.AT_FDCWD, procs, unix.W_OK, unix.AT_EACCESS) != nil:
		return "no permission to write " + procs
	case m.Version == 2:
		return "cgroup v2 also needs permission to write cgroup.procs in the common ancestor of the two cgroups"
	}
	return "the process belongs to another user"
}

// OpenThreads is OpenProcs for single threads: Move then takes a thread id.
func (m *Mount) OpenThreads(cgroup string) (*Procs, error) {
	file := filepath.Join(m.Path(cgroup), m.TaskFile())
	fd, err := Open(file, unix.O_WRONLY)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: file, Err: err}
	}
	return &Procs{fd: fd}, nil
}
