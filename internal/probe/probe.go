// Package probe finds out which kinds of BPF hook this kernel runs, and when it has skipped one.
package probe

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// FunctionsRemedy is what an administrator can do about Support.Functions.
const FunctionsRemedy = "use a kernel that allows fentry and fmod_ret programs (on arm64, Linux 6.4 or newer)"

// Support has nil for each kind of hook that works, and otherwise the cause in an operator's words.
type Support struct {
	// Functions is fentry, fexit and fmod_ret.
	Functions error
	// LSM is hooks that the kernel never skips. Any other program is skipped while another task on
	// that CPU is preempted inside it.
	LSM error
}

var probed struct {
	sync.Once
	Support
}

// Hooks asks the kernel, the first time.
func Hooks(types *btf.Cache) Support {
	probed.Do(func() {
		if probed.Functions = probeFunctions(types); probed.Functions != nil {
			probed.LSM = probed.Functions
		} else {
			probed.LSM = probeLSM(types)
		}
	})
	return probed.Support
}

// probeFunctions attaches as well as loads: arm64 before 6.4 fails only then.
func probeFunctions(types *btf.Cache) error {
	probe, err := loadEmpty(&ebpf.ProgramSpec{Type: ebpf.Tracing, AttachType: ebpf.AttachTraceFEntry, AttachTo: "commit_creds"}, types)
	if err == nil {
		defer probe.Close()
		var attached link.Link
		if attached, err = link.AttachTracing(link.TracingOptions{Program: probe.Programs["probe"]}); err == nil {
			return attached.Close()
		}
	}
	if errors.Is(err, unix.EPERM) {
		return errors.New("this kernel refuses fentry and fmod_ret programs")
	}
	return errors.New("this kernel cannot attach BPF programs to its functions (fentry and fmod_ret)")
}

func probeLSM(types *btf.Cache) error {
	// This function came with the change that exempted LSM programs.
	if !HasFunction(types, "__bpf_prog_enter_recur") {
		return errors.New("before Linux 6.2 LSM programs are skipped too")
	}
	// Where it is off, a program attaches without an error and never runs.
	if !isLSMActive() {
		return errors.New("the BPF LSM is off")
	}
	if !TakesLSM(types, "task_alloc") {
		return errors.New("this kernel refuses LSM programs")
	}
	return nil
}

// TakesLSM reports whether an LSM hook may have a program: the kernel bars some.
func TakesLSM(types *btf.Cache, hook string) bool {
	spec := &ebpf.ProgramSpec{}
	MoveToLSM(spec, hook)
	probe, err := loadEmpty(spec, types)
	if err == nil {
		probe.Close()
	}
	return err == nil
}

func loadEmpty(program *ebpf.ProgramSpec, types *btf.Cache) (*ebpf.Collection, error) {
	if prefix := map[ebpf.ProgramType]string{ebpf.LSM: "bpf_lsm_"}[program.Type]; !HasFunction(types, prefix+program.AttachTo) {
		return nil, ebpf.ErrNotSupported
	}
	program.License, program.Instructions = "Dual MIT/GPL", asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}
	spec := &ebpf.CollectionSpec{Programs: map[string]*ebpf.ProgramSpec{"probe": program}}
	return ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Cache: types, Programs: ebpf.ProgramOptions{LogDisabled: true}})
}

func isLSMActive() bool {
	if names, err := os.ReadFile("/sys/kernel/security/lsm"); err == nil {
		return slices.Contains(strings.Split(strings.TrimSpace(string(names)), ","), "bpf")
	}
	// From Linux 6.8 this needs no securityfs.
	const bpfLSM = 109
	var ids [32]uint64
	size := uint32(binary.Size(ids))
	_, _, errno := unix.Syscall(unix.SYS_LSM_LIST_MODULES, uintptr(unsafe.Pointer(&ids)), uintptr(unsafe.Pointer(&size)), 0)
	return errno == 0 && slices.Contains(ids[:], bpfLSM)
}

// MayPreempt reports whether a task can lose its CPU inside a program. Only debugfs tells a dynamic kernel's choice.
func MayPreempt() bool {
	var name unix.Utsname
	_ = unix.Uname(&name)
	modes, _ := os.ReadFile("/sys/kernel/debug/sched/preempt")
	return strings.Contains(unix.ByteSliceToString(name.Version[:]), "PREEMPT") &&
		!strings.Contains(string(modes), "(none)") && !strings.Contains(string(modes), "(voluntary)")
}

// MoveToLSM aims a program at an LSM hook, which must begin with the arguments that it reads.
func MoveToLSM(program *ebpf.ProgramSpec, hook string) {
	program.Type, program.AttachType, program.AttachTo = ebpf.LSM, ebpf.AttachLSMMac, hook
}

// HasFunction reports whether the kernel has a function that was not inlined away.
func HasFunction(types *btf.Cache, name string) bool { return has[*btf.Func](types, name) }

// HasTracepoint reports whether the kernel has a tracepoint.
func HasTracepoint(types *btf.Cache, name string) bool {
	return has[*btf.Typedef](types, "btf_trace_"+name)
}

// AllocatesAnywhere reports whether a map can grow under the scheduler's locks, as from Linux 6.1.
func AllocatesAnywhere(types *btf.Cache) bool { return has[*btf.Struct](types, "bpf_mem_alloc") }

func has[T btf.Type](types *btf.Cache, name string) bool {
	kernel, err := types.Kernel()
	var found T
	return err == nil && kernel.TypeByName(name, &found) == nil
}

// Feature is one thing that Corral uses if it can.
type Feature struct {
	// Name is a stable identifier in snake case, and a metric label.
	Name     string `json:"name"`
	Degraded bool   `json:"degraded"`
	// Detail says how it works here, or what is lost.
	Detail string `json:"detail"`
	// Remedy says what an administrator can do about a degraded feature.
	Remedy string `json:"remedy,omitempty"`
}
