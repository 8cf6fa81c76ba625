// Package matcher puts placement rules into the classifier's BPF maps, and owns those maps and their programs.
package matcher

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/internal/probe"
)

// The generated types, under short names.
type (
	// Listed is a process as the task iterator reports it.
	Listed = classify.ClassifyListed
	// CgroupFacts is what a process's present cgroups mean to --leave, to ignore rules and to systemd.
	CgroupFacts = classify.ClassifyCgroupFacts
	// Position has a process's cgroup id in each hierarchy.
	Position = classify.ClassifyPosition
	// Decision is what the kernel has decided for a process.
	Decision = classify.ClassifyProcess
	// ScanRequest is the input of the task iterator.
	ScanRequest = classify.ClassifyScanRequest
	// PendingKey names one decision in the map of pending moves, by pid and time.
	PendingKey = classify.ClassifyPendingKey
	// MayLeaveKey is a cgroup of a unit, a destination and a user.
	MayLeaveKey = classify.ClassifyMayLeaveKey
)

// Objects is the loaded programs and maps.
type Objects struct {
	set      *pins.Set
	instance uint32
	// control is the control map's own memory.
	control       *classify.ClassifyControl
	controlMemory []byte
	support       probe.Support
	// execHook is where execs are matched.
	execHook string
	tasks    *iterator

	installed atomic.Pointer[Plan]
	// switching is held while the installed plan and the kernel's generation differ.
	switching sync.Mutex
}

// LoadOptions configures Load.
type LoadOptions struct {
	// PinDir is "" to pin nothing.
	PinDir string
	// KernelTypes may be nil.
	KernelTypes *btf.Cache

	// For tests: smaller maps, and a kernel without fentry.
	MapSizes      map[string]uint32
	WithoutFentry error
}

// Load loads and attaches the programs, over the maps that an earlier daemon pinned.
func Load(options LoadOptions) (*Objects, error) {
	spec, err := classify.LoadClassify()
	if err != nil {
		return nil, err
	}
	types := cmp.Or(options.KernelTypes, btf.NewCache())
	k := &Objects{instance: rand.Uint32() | 1, support: probe.Hooks(types)}
	if options.WithoutFentry != nil {
		k.support = probe.Support{Functions: options.WithoutFentry, LSM: options.WithoutFentry}
	}
	if err := spec.Variables[classify.ClassifyVarInstance].Set(k.instance); err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	byCPU := spec.Maps[classify.ClassifyMapExpressRings]
	byCPU.MaxEntries, byCPU.InnerMap = uint32(cpus), ExpressRing()
	pins.FitMaps(spec.Maps, options.PinDir, 4, classify.ClassifyMapProcesses, classify.ClassifyMapDestinations, classify.ClassifyMapMembers)
	pins.FitMaps(spec.Maps, options.PinDir, 2, classify.ClassifyMapPending, classify.ClassifyMapHomes)
	for name, size := range options.MapSizes {
		spec.Maps[name].MaxEntries = size
	}
	k.execHook = choosePrograms(spec.Programs, k.support, types)
	private := []string{
		classify.ClassifyMapScratch, classify.ClassifyMapChosen, classify.ClassifyMapGivenPaths, classify.ClassifyMapExpressRings, classify.ClassifyMapDeferred,
	}
	k.set, err = pins.Load(options.PinDir, spec, pins.Options{Cache: types, Private: private})
	if err != nil {
		return nil, fmt.Errorf("load the classifier: %w", err)
	}
	if k.Table(classify.ClassifyMapHomes).NextKey(nil, new(uint32)) == nil {
		err = k.followHomes()
	}
	if err = errors.Join(err, k.mapControl(), k.attach()); err == nil {
		k.tasks, err = openIterator(k)
	}
	if err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

func (k *Objects) mapControl() (err error) {
	size := int(unsafe.Sizeof(*k.control))
	k.controlMemory, err = unix.Mmap(k.Table(classify.ClassifyMapControl).FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map the control map: %w", err)
	}
	k.control = (*classify.ClassifyControl)(unsafe.Pointer(&k.controlMemory[0]))
	return nil
}

func (k *Objects) attach() error {
	for name := range k.set.Programs {
		if name == classify.ClassifyProgScan {
			continue
		}
		if err := k.set.Attach(name); err != nil {
			return err
		}
	}
	return nil
}

// Close leaves the pinned programs at work, if they ever took over.
func (k *Objects) Close() {
	if k.tasks != nil {
		k.tasks.close()
	}
	if k.control == nil || k.SettingsInForce().Owner != k.instance {
		// These programs never took over, so a start that failed leaves none of them behind.
		for name := range k.set.Programs {
			_ = k.set.Detach(name)
		}
	}
	if k.controlMemory != nil {
		_ = unix.Munmap(k.controlMemory)
	}
	k.set.Close()
}

// Table returns the map of that name.
func (k *Objects) Table(name string) *ebpf.Map { return k.set.Map(name) }

// Capacity returns how many entries that map can come to hold.
func (k *Objects) Capacity(name string) int { return int(k.set.Capacity(name)) }

// RebuiltMaps names the pinned maps that could not be reused, since their layout changed.
func (k *Objects) RebuiltMaps() []string { return k.set.Rebuilt }

// WatchThrottling says whether the programs keep ThrottledAt up to date.
func (k *Objects) WatchThrottling(on bool) error {
	return k.set.Variables[classify.ClassifyVarWatchesThrottling].Set(on)
}

// ThrottledAt is when a task under a CPU quota that binds last took the cgroup lock.
func (k *Objects) ThrottledAt() uint64 { return k.counter(classify.ClassifyVarThrottledNs) }

// ErrClosed answers a request that comes too late.
var ErrClosed = errors.New("the daemon is stopping")

// ExpressRing is the kind of map that bpf/classify/express.c holds for each CPU.
func ExpressRing() *ebpf.MapSpec {
	return &ebpf.MapSpec{Name: "lane", Type: ebpf.RingBuf, MaxEntries: uint32(os.Getpagesize())}
}

// Now reads the clock that BPF programs do.
func Now() uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return uint64(now.Nano())
}
