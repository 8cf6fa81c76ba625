package cgroupfs

import (
	"encoding/binary"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// kernfsHandle is the type of a file handle that is just a cgroup id.
const kernfsHandle = 0xfe

// CgroupByID returns the cgroup that has the id; see Mount.CgroupID.
func (m *Mount) CgroupByID(id uint64) (string, error) {
	top, err := unix.Open(m.Dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("open %s: %w", m.Dir, err)
	}
	defer unix.Close(top)
	handle := unix.NewFileHandle(kernfsHandle, binary.NativeEndian.AppendUint64(nil, id))
	dir, err := unix.OpenByHandleAt(top, handle, unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return "", fmt.Errorf("find cgroup %d in %s: %w", id, m.Dir, err)
	}
	defer unix.Close(dir)
	link, err := os.Readlink("/proc/self/fd/" + strconv.Itoa(dir))
	return path.Clean("/" + strings.TrimPrefix(link, m.Dir)), err
}

// CgroupsByID returns every cgroup of the hierarchy but the leaves of Freezers.
func (m *Mount) CgroupsByID() map[uint64]string {
	cgroups := map[uint64]string{}
	for _, cgroup := range m.Subtree("/") {
		if id, err := m.CgroupID(cgroup); err == nil && cgroup == OutsidePauseLeaf(cgroup) {
			cgroups[id] = cgroup
		}
	}
	return cgroups
}
