package demo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
)

const inNamespaceVariable = "CORRAL_SANDBOX_PID"

// Sandbox is made by EnterSandbox, and must be closed.
type Sandbox struct {
	// Dir is a tmpfs that every user can enter, with a bpffs at Dir/bpf.
	Dir string
	// Root is the subtree, in the v2 hierarchy and in Pids.
	Root    string
	Unified *cgroupfs.Mount
	// Pids is the v1 hierarchy of that controller, or nil.
	Pids *cgroupfs.Mount

	made cgroupfs.Mounts
}

// EnterSandbox first executes the program again in a private mount namespace, since a running Go program
// cannot move all its threads into one.
func EnterSandbox(name string) (*Sandbox, error) {
	if pid := strconv.Itoa(os.Getpid()); os.Getenv(inNamespaceVariable) != pid {
		return nil, restartInNamespace(pid)
	}
	dir, err := os.MkdirTemp("", name+"-")
	if err != nil {
		return nil, err
	}
	s := &Sandbox{Dir: dir, Root: "/" + filepath.Base(dir)}
	if err := s.build(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func restartInNamespace(pid string) error {
	runtime.LockOSThread()
	self, err := os.Executable()
	if err == nil {
		err = unix.Unshare(unix.CLONE_NEWNS)
	}
	if err == nil {
		err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	}
	if err == nil {
		err = errors.Join(os.Setenv(inNamespaceVariable, pid), syscall.Exec(self, os.Args, os.Environ()))
	}
	return fmt.Errorf("enter a private mount namespace: %w", err)
}

func (s *Sandbox) build() error {
	if err := Mount("tmpfs", s.Dir, "mode=755"); err != nil {
		return err
	}
	if err := Mount("bpf", filepath.Join(s.Dir, "bpf"), ""); err != nil {
		return err
	}
	mounts, err := cgroupfs.Detect()
	if err == nil && mounts.Unified() == nil {
		if err = Mount("cgroup2", filepath.Join(s.Dir, "unified"), ""); err == nil {
			mounts, err = cgroupfs.Detect()
		}
	}
	if err != nil {
		return err
	}
	s.Unified = mounts.Unified()
	wanted := cgroupfs.Mounts{s.Unified}
	// A hierarchy that shares pids with another controller would impose that one too.
	if i := slices.IndexFunc(mounts, func(m *cgroupfs.Mount) bool { return m.Version == 1 && m.Name() == "pids" }); i >= 0 {
		s.Pids, wanted = mounts[i], append(wanted, mounts[i])
	}
	for _, mount := range wanted {
		if err := os.Mkdir(mount.Path(s.Root), 0o755); err != nil {
			return err
		}
		s.made = append(s.made, mount)
	}
	return nil
}

// Mount makes the directory and mounts on it, for this namespace only.
func Mount(filesystem, dir, options string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if err := unix.Mount(filesystem, dir, filesystem, 0, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", filesystem, dir, err)
	}
	return nil
}

// Make makes a group of the subtree in each of its hierarchies, and returns its full name.
func (s *Sandbox) Make(group string) (string, error) {
	cgroup := path.Join(s.Root, group)
	for _, mount := range s.made {
		if err := os.MkdirAll(mount.Path(cgroup), 0o755); err != nil {
			return "", err
		}
	}
	return cgroup, nil
}

// Start starts a command in a v2 group of the subtree, out of the reach of Ctrl-C.
func (s *Sandbox) Start(command *exec.Cmd, group string) error {
	cgroup, err := s.Make(group)
	if err != nil {
		return err
	}
	dir, err := os.Open(s.Unified.Path(cgroup))
	if err != nil {
		return err
	}
	defer dir.Close()
	if command.SysProcAttr == nil {
		command.SysProcAttr = &syscall.SysProcAttr{}
	}
	attr := command.SysProcAttr
	attr.UseCgroupFD, attr.CgroupFD, attr.Setpgid, attr.Pdeathsig = true, int(dir.Fd()), true, syscall.SIGKILL
	return command.Start()
}

// Kill ends every process in and below a group of the subtree, all of which Start began, and
// removes the v2 group: some kernels kill what is later started in a group that was once killed.
func (s *Sandbox) Kill(group string) error {
	cgroup := path.Join(s.Root, group)
	return retry(func() error {
		err := s.Unified.Write(cgroup, "cgroup.kill", "1")
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return errors.Join(err, removeTree(s.Unified.Path(cgroup)))
	})
}

// Close ends the processes, and removes the subtree and the directory.
func (s *Sandbox) Close() error {
	var errs []error
	if len(s.made) > 0 {
		errs = append(errs, s.Kill(""))
	}
	if slices.Contains(s.made, s.Pids) {
		errs = append(errs, retry(func() error { return removeTree(s.Pids.Path(s.Root)) }))
	}
	_ = unix.Unmount(s.Dir, unix.MNT_DETACH)
	return errors.Join(append(errs, os.Remove(s.Dir))...)
}

func removeTree(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			err = errors.Join(err, removeTree(filepath.Join(dir, entry.Name())))
		}
	}
	return errors.Join(err, os.Remove(dir))
}

func retry(attempt func() error) error {
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		if err := attempt(); err == nil || time.Now().After(deadline) {
			return err
		}
	}
}
