package matcher

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"corral/bpf/classify"
	"corral/internal/probe"
)

// HooksCredentials reports whether the kernel itself matches a change of uid or gid.
func (k *Objects) HooksCredentials() bool { return k.support.Functions == nil }

// ExecFeature says where execs are matched.
func (k *Objects) ExecFeature() probe.Feature {
	return probe.Feature{Name: "exec_hook", Detail: "execs are matched in the kernel, at " + k.execHook}
}

// choosePrograms leaves the programs that suit this kernel, and returns the hook of the one for
// execs. A program keeps its pinned name whichever kind of hook it gets.
func choosePrograms(programs map[string]*ebpf.ProgramSpec, support probe.Support, types *btf.Cache) (execHook string) {
	onExec, unused := classify.ClassifyProgOnExec, classify.ClassifyProgOnExecStart
	if probe.HasTracepoint(types, "sched_prepare_exec") {
		onExec, unused = unused, onExec
	}
	takesLSM := func(hook string) bool { return support.LSM == nil && probe.TakesLSM(types, hook) }
	if takesLSM(programs[classify.ClassifyProgOnExecCreds].AttachTo) {
		programs[onExec] = programs[classify.ClassifyProgOnExecCreds]
		programs[onExec].Name = onExec
		if takesLSM("bprm_committing_creds") {
			probe.MoveToLSM(programs[classify.ClassifyProgOnNewMemory], "bprm_committing_creds")
		}
	} else if onExec == classify.ClassifyProgOnExec {
		// That hook comes after the exec.
		delete(programs, classify.ClassifyProgOnNewMemory)
	}
	if takesLSM("task_fix_setuid") && takesLSM("task_fix_setgid") {
		onUID := programs[classify.ClassifyProgOnCredentials]
		onGID := onUID.Copy()
		onGID.Name = "on_setgid"
		probe.MoveToLSM(onUID, "task_fix_setuid")
		probe.MoveToLSM(onGID, "task_fix_setgid")
		programs[onGID.Name] = onGID
	}
	delete(programs, unused)
	delete(programs, classify.ClassifyProgOnExecCreds)
	if support.Functions != nil {
		delete(programs, classify.ClassifyProgOnCredentials)
	}
	// Older kernels do not preempt tracepoints either.
	if !probe.AllocatesAnywhere(types) {
		delete(programs, classify.ClassifyProgOnFirstWakeup)
	}
	return programs[onExec].AttachTo
}
