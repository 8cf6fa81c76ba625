package cgroupfs

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// Credentials are what decides a process's access to files.
type Credentials struct {
	UID uint32
	// GIDs has the effective and the supplementary groups.
	GIDs []uint32
}

func (c Credentials) may(stat unix.Stat_t, access uint32) bool {
	switch {
	case stat.Uid == c.UID:
		access <<= 6
	case slices.Contains(c.GIDs, stat.Gid):
		access <<= 3
	}
	return stat.Mode&access == access
}

// CheckGrant returns an error unless the administrator lets a user put processes in the cgroup.
func (m *Mount) CheckGrant(cgroup string, user Credentials) error {
	cgroup = path.Join("/", cgroup)
	for _, level := range append(AncestorsOf(cgroup), cgroup) {
		stat, err := m.Stat(level, "")
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", m.Path(cgroup), err)
		case !user.may(stat, unix.X_OK):
			return fmt.Errorf("no permission to enter %s", m.Path(level))
		case stat.Uid != 0 && IsUnit(level) && LoadRecord(m.Path(level)).Owners == nil:
			// Every login gets a user@.service, so owning one shows no decision of the administrator's.
			return fmt.Errorf("%s is delegated by systemd, and gives no right to leave another cgroup", level)
		}
	}
	for _, file := range []string{ProcsFile, "tasks"} {
		if stat, err := m.Stat(cgroup, file); err == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG && user.may(stat, unix.W_OK) {
			return nil
		}
	}
	return fmt.Errorf("no permission to write %s", path.Join(m.Path(cgroup), m.EntryFile()))
}

// EntryFile is the file that a perm block's task owner gets.
func (m *Mount) EntryFile() string {
	if m.Version == 1 {
		return "tasks"
	}
	return ProcsFile
}

// Entrance returns the cgroup that takes a group's processes, and makes it if v2 requires a leaf.
func (m *Mount) Entrance(cgroup string) string {
	if m.ControlsChildren(cgroup) {
		// If this fails, the move says why.
		_ = unix.Mkdir(m.Path(RestLeafOf(cgroup)), 0o755)
	}
	return m.EntryOf(cgroup)
}

// Admit moves a process into a group for a caller who may be only its task owner. The error is
// in words, and unwraps to the errno.
func (m *Mount) Admit(cgroup string, pid int) error {
	entrance := m.Entrance(cgroup)
	err := m.Move(entrance, pid)
	if m.Version == 1 && errors.Is(err, fs.ErrPermission) {
		err = m.moveThreads(entrance, pid)
	}
	if err != nil {
		return &moveError{ExplainMoveError(m, entrance, err), err}
	}
	return nil
}

// moveThreads repeats until it finds no new thread.
func (m *Mount) moveThreads(cgroup string, pid int) error {
	threads := &Mount{Dir: "/proc/" + strconv.Itoa(pid) + "/task"}
	moved := map[string]bool{}
	for before := -1; before != len(moved); {
		before = len(moved)
		for _, thread := range threads.entries("/") {
			if moved[thread.Name()] {
				continue
			}
			moved[thread.Name()] = true
			if err := m.Write(cgroup, "tasks", thread.Name()); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	if len(moved) == 0 {
		return unix.ESRCH
	}
	return nil
}
