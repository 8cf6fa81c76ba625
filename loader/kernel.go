package loader

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/feature"
	"corral/loader/pins"
)

// The generated types, under the names that they have in C.
type (
	candidate      = classify.ClassifyCandidate
	destinationKey = classify.ClassifyDestinationKey
	listed         = classify.ClassifyListed
	origin         = classify.ClassifyOrigin
	position       = classify.ClassifyPosition
	process        = classify.ClassifyProcess
	scanRequest    = classify.ClassifyScanRequest
	step           = classify.ClassifyStep
	ticket         = classify.ClassifyTicket
)

const maxHierarchies = int(classify.ClassifyCapacityMAX_HIERARCHIES)

// kernel is the loaded programs and maps.
type kernel struct {
	set      *pins.Set
	instance uint32
	// control is the control map's own memory.
	control       *classify.ClassifyControl
	controlMemory []byte
	// noCredentialHook is why fentry programs cannot run here.
	noCredentialHook error
}

// CheckHost says in one sentence why the daemon cannot run here, if it cannot.
func CheckHost() error {
	if os.Geteuid() != 0 {
		return errors.New("this needs root, to load BPF programs and move processes")
	}
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		return errors.New("this kernel has no BTF (/sys/kernel/btf/vmlinux); Corral needs one built with CONFIG_DEBUG_INFO_BTF")
	}
	const initialPIDNamespace = 0xeffffffc
	var namespace unix.Stat_t
	if unix.Stat("/proc/self/ns/pid", &namespace) == nil && namespace.Ino != initialPIDNamespace {
		return errors.New("the daemon must run in the host's PID namespace, since the kernel reports the host's pids")
	}
	return nil
}

func loadKernel(options Options) (*kernel, error) {
	// Matters only where BPF memory is not charged to cgroups; a load that needed it fails below.
	_ = rlimit.RemoveMemlock()
	spec, err := classify.LoadClassify()
	if err != nil {
		return nil, err
	}
	types := cmp.Or(options.KernelTypes, btf.NewCache())
	k := &kernel{instance: rand.Uint32() | 1, noCredentialHook: cmp.Or(options.withoutFentry, probeCredentialHook(types))}
	if err := spec.Variables[classify.ClassifyVarInstance].Set(k.instance); err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	byCPU := spec.Maps[classify.ClassifyMapLanes]
	byCPU.MaxEntries, byCPU.InnerMap = uint32(cpus), laneRing()
	for name, size := range options.mapSizes {
		spec.Maps[name].MaxEntries = size
	}
	if k.noCredentialHook != nil {
		delete(spec.Programs, classify.ClassifyProgOnCredentials)
	}
	if hasTracepoint(types, "sched_prepare_exec") {
		delete(spec.Programs, classify.ClassifyProgOnExec)
	} else {
		delete(spec.Programs, classify.ClassifyProgOnExecStart)
	}
	private := []string{classify.ClassifyMapScratch, classify.ClassifyMapChosen, classify.ClassifyMapLanes}
	k.set, err = pins.Load(classifierPins(options.PinDir), spec, pins.Options{Cache: types, Private: private})
	if err != nil {
		return nil, fmt.Errorf("load the classifier: %w", err)
	}
	if err := errors.Join(k.mapControl(), k.attach()); err != nil {
		k.close()
		return nil, err
	}
	return k, nil
}

func (k *kernel) mapControl() (err error) {
	size := int(unsafe.Sizeof(*k.control))
	k.controlMemory, err = unix.Mmap(k.table(classify.ClassifyMapControl).FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map the control map: %w", err)
	}
	k.control = (*classify.ClassifyControl)(unsafe.Pointer(&k.controlMemory[0]))
	return nil
}

func (k *kernel) attach() error {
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

func (k *kernel) close() {
	if k.control == nil || k.control.Settings[k.control.Generation&1].Owner != k.instance {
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

func (k *kernel) table(name string) *ebpf.Map { return k.set.Maps[name] }

// pendingTickets lists the moves still to make.
func (k *kernel) pendingTickets() ([]ticket, error) {
	return keysOf[ticket](k.table(classify.ClassifyMapPending))
}

func (k *kernel) execFeature() feature.Feature {
	hook := "sched_process_exec"
	if k.set.Programs[classify.ClassifyProgOnExecStart] != nil {
		hook = "sched_prepare_exec"
	}
	return feature.Feature{Name: "exec_hook", Detail: "execs are matched in the kernel, at " + hook}
}

// missedRuns counts the times that the kernel skipped a program because it was already running
// on that CPU, which preemption makes possible.
func (k *kernel) missedRuns() (missed uint64) {
	for _, program := range k.set.Programs {
		if stats, err := program.Stats(); err == nil {
			missed += stats.RecursionMisses
		}
	}
	return missed
}

func hasTracepoint(cache *btf.Cache, name string) bool {
	types, err := cache.Kernel()
	if err == nil {
		_, err = types.AnyTypeByName("btf_trace_" + name)
	}
	return err == nil
}

// probeCredentialHook attaches as well as loads: arm64 before 6.4 fails only then.
func probeCredentialHook(types *btf.Cache) error {
	spec := &ebpf.CollectionSpec{Programs: map[string]*ebpf.ProgramSpec{"probe": {
		Type: ebpf.Tracing, AttachType: ebpf.AttachTraceFEntry, AttachTo: "commit_creds", License: "Dual MIT/GPL",
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
	}}}
	probe, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Cache: types})
	if err != nil {
		return err
	}
	defer probe.Close()
	attached, err := link.AttachTracing(link.TracingOptions{Program: probe.Programs["probe"]})
	if err != nil {
		return err
	}
	return attached.Close()
}
