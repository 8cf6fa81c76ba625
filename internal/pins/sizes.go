package pins

import (
	"cmp"
	"path/filepath"

	"github.com/cilium/ebpf"

	"corral/internal/proc"
)

// A hash map takes memory for its capacity, whether or not it is used.

// mostTasks is the size of host that the capacities in the C source are for.
const mostTasks = 1 << 17

// FitMaps shrinks the named maps, to no less than 1/divisor, if the host allows fewer tasks. A map that
// is pinned in dir keeps its size, and so its contents.
func FitMaps(maps map[string]*ebpf.MapSpec, dir string, divisor uint32, names ...string) {
	shrinking := shrinkingFor(cmp.Or(min(proc.Sysctl("kernel.pid_max"), proc.Sysctl("kernel.threads-max")), mostTasks), divisor)
	for _, name := range names {
		full := maps[name].MaxEntries
		if pinned := pinnedCapacity(dir, name); full/divisor <= pinned && pinned <= full {
			maps[name].MaxEntries = pinned
		} else {
			maps[name].MaxEntries = full / shrinking
		}
	}
}

func shrinkingFor(tasks uint64, divisor uint32) uint32 {
	shrinking := uint32(1)
	for shrinking < divisor && tasks <= uint64(mostTasks/shrinking/2) {
		shrinking *= 2
	}
	return shrinking
}

// pinnedCapacity returns the capacity of a map that is pinned in dir, or 0.
func pinnedCapacity(dir, name string) uint32 {
	if dir == "" {
		return 0
	}
	pinned, err := ebpf.LoadPinnedMap(filepath.Join(dir, "maps", name), nil)
	if err != nil {
		return 0
	}
	defer pinned.Close()
	return pinned.MaxEntries()
}
