package hook

import (
	"errors"
	"fmt"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// These are JAIL_CHANGES and JAIL_REMOVED of bpf/account/jails.c.
const jailChanges, jailRemoved = 256, 1 << 63

// JailChanges grows with each mkdir and rmdir in their hierarchy. It never waits.
func (k *Kernel) JailChanges() (count uint64) {
	_ = k.programs.Variables[account.AccountVarJailChangeCount].Get(&count)
	return count
}

// EachJailChange shows the cgroups that came or went between two counts, and reports whether the kernel still had them all.
func (k *Kernel) EachJailChange(from, to uint64, see func(id uint64, isRemoved bool)) bool {
	var changes [jailChanges]uint64
	if k.programs.Variables[account.AccountVarJailChanges].Get(&changes) != nil || k.JailChanges()-from >= jailChanges {
		return false
	}
	for ; from < to; from++ {
		change := changes[from%jailChanges]
		see(change&^jailRemoved, change&jailRemoved != 0)
	}
	return true
}

// spareNode comes before any program runs, since the kernel caches what it finds of a cgroup.
func (k *Kernel) spareNode(jails *cgroupfs.Mount) error {
	if k.options.OwnPod == "" {
		return nil
	}
	id, err := jails.CgroupID(k.options.OwnPod)
	for _, unit := range cgroupfs.NodeUnits {
		var name [cgroupfs.NodeUnitBytes]byte
		copy(name[:], unit)
		err = errors.Join(err, k.maps.NodeUnits.Put(&name, true))
	}
	return errors.Join(err, k.set(account.AccountVarOwnPod, id))
}

// writeNamespaces puts pods in their namespaces' jails, and what their processes hold with them.
func (k *Kernel) writeNamespaces(next *plan.Plan) (err error) {
	wanted, left, movesProcesses := next.PodNamespaces(), map[uint32]bool{}, false
	for pod, namespace := range k.podNamespaces {
		if wanted[pod] == 0 {
			_, hasAccount := k.Account(plan.SubjectOf(rctl.Jail, pod))
			left[namespace], movesProcesses = true, movesProcesses || hasAccount
			delete(k.podNamespaces, pod)
			err = errors.Join(err, remove(k.maps.PodNamespaces, pod))
		}
	}
	for pod, namespace := range wanted {
		if delete(left, namespace); k.podNamespaces[pod] == namespace {
			continue
		} else if failure := k.maps.PodNamespaces.Put(pod, namespace); failure != nil {
			k.Failures.Note(FailedBinding, fmt.Errorf("put a pod in its namespace: %w", failure))
			continue
		}
		_, hasAccount := k.Account(plan.SubjectOf(rctl.Jail, pod))
		k.podNamespaces[pod], movesProcesses = namespace, movesProcesses || hasAccount
	}
	if movesProcesses {
		_, failure := k.coverEveryone()
		err = errors.Join(err, failure, k.pass(nil))
	}
	// A cgroup's account goes at its rmdir.
	for namespace := range left {
		err = errors.Join(err, remove(k.maps.Accounts, plan.SubjectOf(rctl.Jail, namespace)))
	}
	return err
}
