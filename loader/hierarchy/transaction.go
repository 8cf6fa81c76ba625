package hierarchy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/source"
)

// Transaction is a series of changes that can be printed instead of made, and undone.
type Transaction struct {
	Layout *Layout
	Mounts cgroupfs.Mounts
	// If Dry it only lists its changes, and if Additive it keeps no record.
	Dry, Additive bool
	// Repairing leaves alone what is not drift: a frozen state, and the owners of an intact group.
	Repairing bool
	Holding   HoldLevel
	// HeldBack are the cgroups with a ceiling still to be lowered.
	HeldBack []*Node

	Diagnostics source.Diagnostics
	Changes     []string
	undo        []undoing
	// Made holds the cgroups that this transaction made.
	Made map[cgroupfs.Place]bool
	// enabled caches cgroup.subtree_control, and Widened says where it grew.
	enabled map[cgroupfs.Place][]string
	Widened map[cgroupfs.Place]bool
}

type undoing struct {
	what string
	run  func() error
}

// Trial returns a transaction for a scratch group, of which this one keeps nothing.
func (tx *Transaction) Trial() *Transaction {
	trial := *tx
	trial.Additive, trial.Diagnostics, trial.Changes, trial.undo, trial.Made = true, nil, nil, nil, map[cgroupfs.Place]bool{}
	return &trial
}

// Do makes one change. undo may be nil.
func (tx *Transaction) Do(what string, change, undo func() error) error {
	if !tx.Dry {
		if err := change(); err != nil {
			return err
		}
		tx.OnUndo(what, undo)
	}
	tx.Changes = append(tx.Changes, what)
	return nil
}

// DoIn is Do for a change that needs no undoing if the cgroup itself is new.
func (tx *Transaction) DoIn(n *Node, what string, change, undo func() error) error {
	if tx.Made[n.Place()] {
		undo = nil
	}
	return tx.Do(what, change, undo)
}

// OnUndo adds to what RollBack does.
func (tx *Transaction) OnUndo(what string, undo func() error) {
	if undo != nil {
		tx.undo = append(tx.undo, undoing{what, undo})
	}
}

// Failed reports whether an error has been noted.
func (tx *Transaction) Failed() bool { return tx.Diagnostics.Has(source.Error) }

// RollBack undoes the changes, the last first.
func (tx *Transaction) RollBack() {
	for _, undo := range slices.Backward(tx.undo) {
		if err := undo.run(); err != nil && !errors.Is(err, fs.ErrNotExist) {
			tx.Diagnostics.Warnf(tx.Layout.Position(), "could not undo %q: %v", undo.what, cgroupfs.ErrnoOf(err))
		}
	}
	tx.undo = nil
}

// Findings drops the repeats that the groups of one template give.
func (tx *Transaction) Findings() source.Diagnostics {
	seen := map[source.Diagnostic]bool{}
	return slices.DeleteFunc(tx.Diagnostics, func(d source.Diagnostic) bool {
		repeated := seen[d]
		seen[d] = true
		return repeated
	})
}

// Err returns the first error, for callers that have no use for warnings.
func (tx *Transaction) Err() error {
	for _, d := range tx.Diagnostics {
		switch {
		case d.Severity != source.Error:
		case d.File == "":
			return errors.New(d.Cause)
		default:
			return errors.New(d.String())
		}
	}
	return nil
}

// MakeCgroup makes one level, unless it is there.
func (tx *Transaction) MakeCgroup(m *cgroupfs.Mount, cgroup string) error {
	at, dir := m.At(cgroup), m.Path(cgroup)
	if tx.Made[at] || cgroup == "/" || m.Exists(cgroup) {
		return nil
	}
	err := tx.Do("create "+dir, func() error { return unix.Mkdir(dir, 0o755) }, func() error { return m.RemoveIfEmpty(cgroup) })
	switch {
	case err == nil:
		tx.Made[at] = true
	case errors.Is(err, fs.ErrExist) && m.Exists(cgroup):
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("create %s: a control file has that name: %w", dir, unix.ENOTDIR)
	case errors.Is(err, unix.EAGAIN):
		return fmt.Errorf("create %s: a parent's cgroup.max.depth or cgroup.max.descendants is reached", dir)
	default:
		return fmt.Errorf("create %s: %w", dir, err)
	}
	return nil
}

// HoldLevel says which lowered ceilings a transaction leaves for later. Putting one back does not
// bring back the process that it killed, or the fork that it failed.
type HoldLevel int

const (
	HoldNone HoldLevel = iota
	// HoldCertain lets through only what the kernel may refuse: v1 answers a memory limit that it
	// cannot reclaim down to with EBUSY, and kills nobody.
	HoldCertain
	HoldAll
)

// SaveCaps removes a record that has nothing left.
func (tx *Transaction) SaveCaps(m *cgroupfs.Mount, cgroup string, r cgroupfs.CapsRecord) (err error) {
	var data []byte
	if r.Version = cgroupfs.RecordVersion; len(r.Limits)+len(r.Enabled) > 0 {
		data, err = json.Marshal(r)
	}
	if err == nil {
		err = tx.store(m, cgroup, cgroupfs.CapsAttribute, data)
	}
	if err != nil {
		return fmt.Errorf("record the caps of %s: %w", m.Path(cgroup), err)
	}
	return nil
}

// store writes an attribute if it differs. Bookkeeping is not listed among the changes.
func (tx *Transaction) store(m *cgroupfs.Mount, cgroup, name string, data []byte) error {
	old := cgroupfs.ReadAttribute(m.Path(cgroup), name)
	if tx.Dry || bytes.Equal(old, data) {
		return nil
	}
	if err := cgroupfs.WriteAttribute(m.Path(cgroup), name, data); err != nil {
		return err
	}
	tx.OnUndo("record "+m.Path(cgroup), func() error { return cgroupfs.WriteAttribute(m.Path(cgroup), name, old) })
	return nil
}

// SaveRecord warns if it fails.
func (tx *Transaction) SaveRecord(m *cgroupfs.Mount, cgroup string, r cgroupfs.Record) {
	if tx.Additive {
		return
	}
	r.Version = cgroupfs.RecordVersion
	data, err := json.Marshal(r)
	if err == nil {
		err = tx.store(m, cgroup, cgroupfs.RecordAttribute, data)
	}
	if err != nil && m.Exists(cgroup) {
		tx.Diagnostics.Warnf(tx.Layout.Position(), "cannot keep records in %s (%v), so a setting that leaves the file will not be reset", m.Dir, err)
	}
}
