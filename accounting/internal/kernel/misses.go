package kernel

import (
	"fmt"
	"slices"
	"strings"

	"corral/bpf/account"
	"corral/internal/probe"
)

// Misses counts the runs that the kernel has skipped, of the programs that it was asked about.
func (h *Hooks) Misses(wanted func(program string) bool) (count uint64) {
	for name, program := range *h.skippable.Load() {
		if wanted(name) {
			count += probe.Misses(program)
		}
	}
	return count
}

func AnyProgram(string) bool { return true }

// refusesCalls leaves out the two that run for many other calls too.
func refusesCalls(program string) bool {
	return strings.HasPrefix(program, "deny_") && program != "deny_expand" && program != "deny_mlock"
}

// CountsObjects reports whether a skipped run of a program calls for a scan.
func CountsObjects(program string) bool {
	return slices.ContainsFunc([]*HookGroup{queueHooks, semaphoreHooks, segmentHooks, MessageHooks, ptyHooks, ptyDenyHooks},
		func(group *HookGroup) bool { return program != "deny_pty" && slices.Contains(group.programs, program) })
}

// describePreemption is degraded only once a request has gone unjudged: whether the kernel
// preempts can change while it runs.
func (k *Objects) describePreemption() probe.Feature {
	f := probe.Feature{Name: "preemption", Detail: "deny runs in LSM hooks, which the kernel never skips"}
	cause := k.Hooks.support.LSM
	if cause == nil {
		return f
	}
	f.Detail = "the kernel has skipped no deny hook"
	if missed := k.Hooks.Misses(refusesCalls); missed > 0 {
		f.Degraded, f.Remedy = true, "on Linux 6.2 or newer add bpf to the lsm= boot option; or boot with preempt=voluntary"
		f.Detail = fmt.Sprintf("the kernel skipped deny hooks %d times, since it preempts them and %v: "+
			"a process born over a limit is killed, and other requests stand", missed, cause)
	}
	return f
}

// CountFailures returns the counts of the kernel and of the daemon.
func (k *Objects) CountFailures() map[string]uint64 {
	status, _ := Lookup[account.AccountStatus](k.Maps.Status, uint32(0))
	counts := k.Failures.Update(map[string]uint64{
		"accounts_full": status.AccountsFull, "processes_full": status.ProcessesFull, "threads_full": status.ThreadsFull,
		"objects_full": status.ObjectsFull, "heritage_full": status.HeritageFull, "events_lost": status.EventsLost,
	})
	counts["missed_denial"] = k.Hooks.Misses(refusesCalls)
	counts["missed_run"] = k.Hooks.Misses(func(program string) bool { return !refusesCalls(program) })
	return counts
}
