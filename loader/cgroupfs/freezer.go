package cgroupfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// dissolveAttempts outlasts processes that fork while they are being moved out.
const dissolveAttempts = 20

// Freezer pauses single processes, each in a leaf below its own v2 cgroup, so that it stays in its
// unit and under its limits. Its parent and its shell see nothing.
type Freezer struct {
	mount  *Mount
	prefix string
	// private keeps alive a mount that is attached nowhere.
	private *os.File
}

// OpenFreezer returns a Freezer whose leaves carry the tag. The v2 freezer needs no controller,
// so a v1 host gets a v2 mount of its own; in the v1 freezer not even SIGKILL would be delivered.
func OpenFreezer(tag string) (*Freezer, error) {
	mounts, err := Detect()
	if err != nil {
		return nil, err
	}
	f := &Freezer{mount: mounts.Unified(), prefix: PausePrefix + "." + tag + "."}
	if f.mount == nil {
		if f.private, err = mountDetached("cgroup2"); err != nil {
			return nil, fmt.Errorf("mount cgroup2: %w", err)
		}
		f.mount = &Mount{Dir: fmt.Sprintf("/proc/self/fd/%d", f.private.Fd()), Version: 2}
	}
	return f, nil
}

func mountDetached(filesystem string) (*os.File, error) {
	context, err := unix.Fsopen(filesystem, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(context)
	if err := unix.FsconfigCreate(context); err != nil {
		return nil, err
	}
	mount, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(mount), filesystem), nil
}

// Close releases the Freezer's own mount. It thaws nothing.
func (f *Freezer) Close() {
	if f.private != nil {
		_ = f.private.Close()
	}
}

// LeafFor returns the leaf that a process belongs in, and whether it is there already.
func (f *Freezer) LeafFor(pid int) (leaf string, inside bool, err error) {
	cgroups, err := CgroupsOf(pid)
	if err != nil {
		return "", false, err
	}
	own := cgroups[0]
	leaf = path.Join(OutsidePauseLeaf(own), f.prefix+strconv.Itoa(pid))
	return leaf, leaf == own, nil
}

// Make creates a leaf, unless it exists.
func (f *Freezer) Make(leaf string) error {
	if err := os.Mkdir(f.mount.Path(leaf), 0o755); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// Move moves a process into a leaf.
func (f *Freezer) Move(leaf string, pid int) error { return f.mount.Move(leaf, pid) }

// WarmLock waits for the kernel's cgroup lock, by moving this process to where it is.
func (f *Freezer) WarmLock() {
	if cgroups, err := CgroupsOf(os.Getpid()); err == nil {
		_ = f.mount.Move(cgroups[0], os.Getpid())
	}
}

// SetFrozen freezes or thaws a leaf.
func (f *Freezer) SetFrozen(leaf string, frozen bool) error {
	if frozen {
		return f.mount.Write(leaf, "cgroup.freeze", "1")
	}
	return f.mount.Write(leaf, "cgroup.freeze", "0")
}

// Dissolve thaws a leaf, returns its processes to its parent and removes it.
func (f *Freezer) Dissolve(leaf string) error {
	err := f.SetFrozen(leaf, false)
	for range dissolveAttempts {
		for _, pid := range f.mount.Words(leaf, ProcsFile) {
			_ = f.mount.Write(path.Dir(leaf), ProcsFile, pid)
		}
		if err = os.Remove(f.mount.Path(leaf)); !errors.Is(err, unix.EBUSY) {
			break
		}
		// A process that is exiting cannot be moved, and will soon be gone.
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 5e6}, nil)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// DissolveLeaves dissolves every leaf with the tag at or below a cgroup.
func DissolveLeaves(tag, under string) error {
	// Until something mounts v2, /proc does not list it and it has no leaves.
	if cgroups, err := CgroupsOf(os.Getpid()); err != nil || cgroups[0] == "" {
		return err
	}
	f, err := OpenFreezer(tag)
	if err != nil {
		return err
	}
	defer f.Close()
	var leaves []string
	for _, cgroup := range f.mount.Subtree(under) {
		if strings.HasPrefix(path.Base(cgroup), f.prefix) {
			// All run again before the slow moves begin.
			_ = f.SetFrozen(cgroup, false)
			leaves = append(leaves, cgroup)
		}
	}
	for _, leaf := range leaves {
		err = errors.Join(err, f.Dissolve(leaf))
	}
	return err
}
