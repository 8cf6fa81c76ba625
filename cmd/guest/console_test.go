package main

import (
	"errors"
	"testing"
)

func TestOnlyTheEmulatorsDeathIsTriedAgain(t *testing.T) {
	const (
		int3  = "[   41.2] Oops: int3: 0000 [#1] PREEMPT SMP NOPTI\n[   41.3] Kernel panic - not syncing: Fatal exception in interrupt\n"
		warn  = "[   12.0] WARNING: CPU: 1 PID: 77 at kernel/bpf/helpers.c:1 bpf_x+0x1/0x2\n"
		noise = "[    9.1] Memory cgroup out of memory: Killed process 9 (dd)\n[    9.2] traps: x[3] trap int3 ip:1 sp:2 error:0\n"
	)
	for console, want := range map[string]error{
		noise:        nil,
		noise + int3: errStaleBreakpoint,
		"[   41.2] int3: 0000 [#1] PREEMPT SMP NOPTI\n": errStaleBreakpoint,
		warn:        errKernelFault,
		warn + int3: errKernelFault,
		"[   12.0] WARNING: kernel/bpf/helpers.c:1 at bpf_x+0x1/0x2, CPU#0: x/77\n":     errKernelFault,
		"[   12.0] BUG: kernel NULL pointer dereference, address: 0000000000000008\n":   errKernelFault,
		"[   12.0] general protection fault, maybe for address 0x1: 0000 [#1] SMP\n":    errKernelFault,
		"[   12.0] Unable to handle kernel paging request at virtual address 1\n":       errKernelFault,
		"[   12.0] watchdog: BUG: soft lockup - CPU#0 stuck for 22s! [x:3]\n":           errKernelFault,
		"[   12.0] rcu: INFO: rcu_preempt self-detected stall on CPU\n":                 errKernelFault,
		"[   12.0] INFO: rcu_tasks detected stalls on tasks:\n":                         errKernelFault,
		"[   12.0] Kernel panic - not syncing: System is deadlocked on memory\n" + int3: errKernelFault,
	} {
		if got := checkConsole(console, true); !errors.Is(got, want) {
			t.Errorf("%q: got %v, want %v", console, got, want)
		}
	}
	if got := checkConsole(int3, false); !errors.Is(got, errKernelFault) {
		t.Errorf("under KVM: %v", got)
	}
}
