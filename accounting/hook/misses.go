package hook

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"corral/accounting/plan"
	"corral/internal/probe"
)

// Misses counts the runs that the kernel has skipped, of the programs that it was asked about.
func (k *Kernel) Misses(wanted func(program string) bool) (count uint64) {
	for name, program := range *k.programs.skippable.Load() {
		if wanted(name) {
			count += probe.Misses(program)
		}
	}
	return count
}

// refusesCalls leaves out the two that run for many other calls too.
func refusesCalls(program string) bool {
	return strings.HasPrefix(program, "deny_") && program != "deny_expand" && program != "deny_mlock"
}

// countsObjects reports whether a skipped run of a program calls for a scan.
func countsObjects(program string) bool {
	const hooks = plan.QueueHooks | plan.SemaphoreHooks | plan.SegmentHooks | plan.MessageHooks | plan.PtyHooks | plan.PtyDenyHooks
	return program != "deny_pty" && slices.Contains(programsOf(hooks), program)
}

// FollowMisses brings the totals up to date whenever the kernel has skipped a hook, until ctx ends.
func (k *Kernel) FollowMisses(ctx context.Context) {
	var objectMisses uint64
	catchUp := func() (err error) {
		if missed := k.Misses(countsObjects); missed != objectMisses {
			objectMisses, err = missed, k.countObjects()
		} else if len(k.Plan().ByID) > 0 {
			// Otherwise only a query reads the totals, and that makes a pass itself.
			err = k.pass(nil)
		}
		if k.mayHaveLowered || len(k.Plan().Sets) > 0 {
			err = errors.Join(err, k.dropDeadLimits())
		}
		return err
	}
	probe.FollowMisses(ctx, func() uint64 { return k.Misses(func(string) bool { return true }) }, func() { k.Failures.Note(FailedBinding, k.locked(catchUp)) })
}

// describePreemption is degraded only once a request has gone unchecked: whether the kernel
// preempts can change while it runs.
func (k *Kernel) describePreemption() probe.Feature {
	f := probe.Feature{Name: "preemption", Detail: "deny runs in LSM hooks, which the kernel never skips"}
	cause := k.programs.support.LSM
	if cause == nil {
		return f
	}
	f.Detail = "the kernel has skipped no deny hook"
	if missed := k.Misses(refusesCalls); missed > 0 {
		f.Degraded, f.Remedy = true, "on Linux 6.2 or newer add bpf to the lsm= boot option; or boot with preempt=voluntary"
		f.Detail = fmt.Sprintf("the kernel skipped deny hooks %d times, since it preempts them and %v: "+
			"a process born over a limit is killed, and other requests stand", missed, cause)
	}
	return f
}
