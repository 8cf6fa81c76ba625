package cgroupfs

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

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
	// threadLeaves has, for a leaf in a threaded subtree, those of the process's other threads.
	threadLeaves sync.Map
}

// TagOf tells the leaves of the daemon with that pin directory from those of another on the same machine.
func TagOf(pinDir string) string {
	hash := fnv.New32a()
	hash.Write([]byte(filepath.Clean(cmp.Or(pinDir, rand.Text()))))
	return fmt.Sprintf("%08x", hash.Sum32())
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

// Move moves a process into a leaf of its own cgroup. It fails with fs.ErrNotExist if the process has
// left that, and with ErrSuspended.
func (f *Freezer) Move(leaf string, pid int) error {
	moving.Lock()
	defer moving.Unlock()
	cgroups, err := CgroupsOf(pid)
	switch {
	case err != nil:
		return err
	case isSuspension(cgroups[0]) && !isSuspension(leaf):
		return ErrSuspended
	case OutsidePauseLeaf(cgroups[0]) != path.Dir(leaf):
		return fmt.Errorf("process %d has left %s: %w", pid, path.Dir(leaf), fs.ErrNotExist)
	case f.isThreaded(leaf):
		return f.moveThreads(leaf, pid)
	}
	return f.mount.Move(leaf, pid)
}

// Freeze is Make, SetFrozen and Move. The process stops as it arrives.
func (f *Freezer) Freeze(leaf string, pid int) error {
	if err := cmp.Or(f.Make(leaf), f.SetFrozen(leaf, true)); err != nil {
		return err
	}
	return f.Move(leaf, pid)
}

// isThreaded includes "domain invalid", which a new cgroup in a threaded subtree is.
func (f *Freezer) isThreaded(leaf string) bool {
	kind, err := f.mount.Read(leaf, "cgroup.type")
	return err == nil && kind != "domain"
}

// moveThreads gives each thread a leaf below its own cgroup, which may pin it to a CPU.
func (f *Freezer) moveThreads(leaf string, pid int) error {
	stored, _ := f.threadLeaves.LoadOrStore(leaf, new(sync.Map))
	// Again and again, since one may start another meanwhile.
	for moved := true; moved; {
		moved = false
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			cgroups, err := CgroupsOf(id)
			own := path.Join(OutsidePauseLeaf(cgroups[0]), path.Base(leaf))
			if err != nil {
				continue
			}
			if _, tried := stored.(*sync.Map).Swap(own, true); own == cgroups[0] {
				continue
			} else if !tried {
				err = f.Make(own)
				frozen, _ := f.mount.Read(leaf, "cgroup.freeze")
				err = cmp.Or(err, f.mount.Write(own, "cgroup.type", "threaded"), f.mount.Write(own, "cgroup.freeze", frozen))
			}
			if err = cmp.Or(err, f.mount.Write(own, f.mount.TaskFile(), thread.Name())); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
			// One that is exiting stays where it is.
			now, _ := CgroupsOf(id)
			moved = moved || now[0] == own
		}
	}
	return nil
}

// withThreads calls do for the leaves of a process's other threads, and then for the leaf itself.
func (f *Freezer) withThreads(leaf string, do func(leaf string) error) error {
	if others, has := f.threadLeaves.Load(leaf); has {
		for other := range others.(*sync.Map).Range {
			if other != leaf {
				_ = do(other.(string))
			}
		}
	}
	return do(leaf)
}

// WarmLock waits for the kernel's cgroup lock, by moving this process to where it is.
func (f *Freezer) WarmLock() {
	if cgroups, err := CgroupsOf(os.Getpid()); err == nil {
		_ = f.mount.Move(cgroups[0], os.Getpid())
	}
}

// SetFrozen freezes or thaws a leaf.
func (f *Freezer) SetFrozen(leaf string, frozen bool) error {
	value := "0"
	if frozen {
		value = "1"
	}
	return f.withThreads(leaf, func(leaf string) error { return f.mount.Write(leaf, "cgroup.freeze", value) })
}

// Dissolve thaws a leaf, returns its processes to its parent and removes it.
func (f *Freezer) Dissolve(leaf string) error {
	defer f.threadLeaves.Delete(leaf)
	_ = f.SetFrozen(leaf, false)
	return f.withThreads(leaf, f.remove)
}

func (f *Freezer) remove(leaf string) (err error) {
	file := ProcsFile
	if f.isThreaded(leaf) {
		file = f.mount.TaskFile()
	}
	for range dissolveAttempts {
		moving.Lock()
		for _, id := range f.mount.Words(leaf, file) {
			_ = f.mount.Write(path.Dir(leaf), file, id)
		}
		moving.Unlock()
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

// IsEmpty reports whether a leaf has no process, or is gone.
func (f *Freezer) IsEmpty(leaf string) bool { return len(f.mount.Words(leaf, f.mount.TaskFile())) == 0 }

// Leaves returns the Freezer's own at or below a cgroup.
func (f *Freezer) Leaves(under string) []string {
	return slices.DeleteFunc(f.mount.Subtree(under), func(cgroup string) bool { return !strings.HasPrefix(path.Base(cgroup), f.prefix) })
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
	leaves := f.Leaves(under)
	// All run again before the slow moves begin.
	for _, leaf := range leaves {
		_ = f.SetFrozen(leaf, false)
	}
	for _, leaf := range leaves {
		err = errors.Join(err, f.Dissolve(leaf))
	}
	return err
}
