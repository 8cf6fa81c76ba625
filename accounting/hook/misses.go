package hook

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"corral/accounting/plan"
	"corral/internal/probe"
)

// Misses counts the runs that the kernel has skipped, of the programs that it was asked about. For one with spare
// entries that is the most that can have missed them all.
func (k *Kernel) Misses(wanted func(program string) bool) (count uint64) {
	ranLow := sync.OnceValue(func() bool { return k.spares.RanLow(k.maps.Turns) })
	for name, entries := range *k.programs.skippable.Load() {
		if !wanted(name) || len(entries) > 1 && !ranLow() {
			continue
		}
		least := uint64(math.MaxUint64)
		for _, entry := range slices.Backward(entries) {
			if least = min(least, probe.Misses(entry)); least == 0 {
				break
			}
		}
		count += least
	}
	return count
}

// refusesCalls leaves out those that run for many other calls too.
func refusesCalls(program string) bool {
	return strings.HasPrefix(program, "deny_") && !slices.Contains([]string{"deny_expand", "deny_remap", "deny_mlock"}, program)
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
	f := probe.Feature{Name: "preemption", Detail: "the kernel has skipped no deny hook"}
	missed := k.Misses(refusesCalls)
	if f.Degraded = missed > 0; !f.Degraded {
		return f
	}
	f.Detail = fmt.Sprintf("the kernel preempts deny hooks, and has skipped them up to %d times: a process born over a limit is killed, and other requests stand", missed)
	if !k.programs.preempts {
		f.Remedy = "restart the daemon, which gives hooks spare entries on a kernel that preempts"
	} else if f.Remedy = "boot with preempt=lazy or preempt=voluntary"; k.programs.support.LSM != nil {
		f.Detail += "; " + k.programs.support.LSM.Error()
		f.Remedy += "; or on Linux 6.2 or newer add bpf to the lsm= boot option"
	}
	return f
}
