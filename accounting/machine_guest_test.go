//go:build guest

package accounting

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// tidy removes, when the test ends, the cgroups and SysV objects that it made.
func tidy(t *testing.T) {
	guest.RemoveNewCgroups(t)
	t.Cleanup(func() { guest.MustRun(t, "ipcrm", "--all") })
}

// useDisk gives later workers a real filesystem, and the machine some swap.
func useDisk(t *testing.T) {
	t.Helper()
	if _, err := os.Stat(diskFile); err != nil {
		guest.MustRun(t, "sh", "-ec", `mke2fs -qF -t ext4 -b 4096 -O ^has_journal /dev/vda; mkdir -p $0; mount /dev/vda $0; chmod 777 $0
			dd if=/dev/zero of=$1 bs=1M count=8 conv=fsync status=none; fallocate -l 256M $2; chmod 600 $2; mkswap -q $2`, diskDir, diskFile, swapFile)
	}
	guest.MustRun(t, "swapon", swapFile)
	t.Cleanup(func() { guest.MustRun(t, "swapoff", swapFile) })
}

// setSysctl changes a kernel setting until the test ends.
func setSysctl(t *testing.T, name, value string) {
	path := "/proc/sys/" + name
	old := guest.Read(t, path)
	guest.Write(t, path, value)
	t.Cleanup(func() { guest.Write(t, path, old) })
}

// allowDumps has the worker's children dump into files that coreBytes finds.
func (w *worker) allowDumps(t testing.TB) {
	t.Helper()
	guest.Must(t, unix.Prlimit(w.pid, unix.RLIMIT_CORE, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}, nil))
}

const corePattern = diskDir + "/core.%u.%p"

// coreBytes returns the sizes of a user's dumps, and the part of that which is not holes.
func coreBytes(t testing.TB, uid uint32) (size, written float64) {
	t.Helper()
	paths, err := filepath.Glob(fmt.Sprintf("%s/core.%d.*", diskDir, uid))
	guest.Must(t, err)
	for _, path := range paths {
		var stat unix.Stat_t
		guest.Must(t, unix.Stat(path, &stat))
		size, written = size+float64(stat.Size), written+float64(stat.Blocks*512)
	}
	return size, written
}
