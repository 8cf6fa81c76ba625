package matcher

import (
	"errors"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/pins"
)

// RecordOf returns the kernel's latest decision for a process.
func (k *Objects) RecordOf(pid uint32) (known Decision, found bool) {
	found = k.Table(classify.ClassifyMapProcesses).Lookup(pid, &known) == nil
	return known, found
}

// PendingKeys lists the moves still to make.
func (k *Objects) PendingKeys() ([]PendingKey, error) {
	return pins.Keys[PendingKey](k.Table(classify.ClassifyMapPending))
}

// HasPendingMove reports whether a process's latest decision is still to be carried out.
func (k *Objects) HasPendingMove(pid uint32) bool {
	known, found := k.RecordOf(pid)
	return found && k.Table(classify.ClassifyMapPending).Lookup(&PendingKey{Pid: uint64(pid), SeenNs: known.SeenNs}, &known) == nil
}

// CancelPendingMove reports whether there was one.
func (k *Objects) CancelPendingMove(pid uint32) bool {
	known, found := k.RecordOf(pid)
	return found && k.Table(classify.ClassifyMapPending).Delete(&PendingKey{Pid: uint64(pid), SeenNs: known.SeenNs}) == nil
}

// HomeOf returns the unit's cgroup that a process, or its ancestor, was taken from.
func (k *Objects) HomeOf(pid uint32) (home classify.ClassifyHome, found bool) {
	found = k.Table(classify.ClassifyMapHomes).Lookup(pid, &home) == nil
	return home, found
}

// SetHome records that, for the process and its future children.
func (k *Objects) SetHome(pid uint32, home classify.ClassifyHome) error {
	return errors.Join(k.followHomes(), k.Table(classify.ClassifyMapHomes).Put(pid, &home))
}

func (k *Objects) followHomes() error { return k.set.Variables[classify.ClassifyVarHasHomes].Set(true) }

// ForgetTheDead drops the records that a missed exit left.
func (k *Objects) ForgetTheDead() error {
	return errors.Join(k.forgetTheDeadIn(classify.ClassifyMapProcesses), k.forgetTheDeadIn(classify.ClassifyMapHomes))
}

func (k *Objects) forgetTheDeadIn(byPID string) error {
	records := k.Table(byPID)
	pids, err := pins.Keys[uint32](records)
	for _, pid := range pids {
		if unix.Kill(int(pid), 0) != unix.ESRCH {
			continue
		}
		if failure := records.Delete(pid); !errors.Is(failure, ebpf.ErrKeyNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
