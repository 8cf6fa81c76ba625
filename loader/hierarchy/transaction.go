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

// transaction is a series of changes that can be printed instead of made, and undone.
type transaction struct {
	layout *layout
	mounts cgroupfs.Mounts
	// If dry it only lists its changes, and if additive it keeps no record.
	dry, additive bool
	// repairing leaves alone what is not drift: a frozen state, and the owners of an intact group.
	repairing bool
	holding   holdLevel
	// heldBack are the cgroups with a ceiling still to be lowered.
	heldBack []*node

	diagnostics source.Diagnostics
	changes     []string
	undo        []undoing
	// made holds the cgroups that this transaction made.
	made map[cgroupfs.Place]bool
	// enabled caches cgroup.subtree_control, and widened says where it grew.
	enabled map[cgroupfs.Place][]string
	widened map[cgroupfs.Place]bool
}

type undoing struct {
	what string
	run  func() error
}

// trial returns a transaction for a scratch group, of which this one keeps nothing.
func (tx *transaction) trial() *transaction {
	trial := *tx
	trial.additive, trial.diagnostics, trial.changes, trial.undo, trial.made = true, nil, nil, nil, map[cgroupfs.Place]bool{}
	return &trial
}

// do makes one change. undo may be nil.
func (tx *transaction) do(what string, change, undo func() error) error {
	if !tx.dry {
		if err := change(); err != nil {
			return err
		}
		tx.onUndo(what, undo)
	}
	tx.changes = append(tx.changes, what)
	return nil
}

// doIn is Do for a change that needs no undoing if the cgroup itself is new.
func (tx *transaction) doIn(n *node, what string, change, undo func() error) error {
	if tx.made[n.place()] {
		undo = nil
	}
	return tx.do(what, change, undo)
}

// onUndo adds to what rollBack does.
func (tx *transaction) onUndo(what string, undo func() error) {
	if undo != nil {
		tx.undo = append(tx.undo, undoing{what, undo})
	}
}

// failed reports whether an error has been noted.
func (tx *transaction) failed() bool { return tx.diagnostics.Has(source.Error) }

// rollBack undoes the changes, the last first.
func (tx *transaction) rollBack() {
	for _, undo := range slices.Backward(tx.undo) {
		if err := undo.run(); err != nil && !errors.Is(err, fs.ErrNotExist) {
			tx.diagnostics.Warnf(tx.layout.position(), "could not undo %q: %v", undo.what, cgroupfs.ErrnoOf(err))
		}
	}
	tx.undo = nil
}

// findings drops the repeats that the groups of one template give.
func (tx *transaction) findings() source.Diagnostics {
	seen := map[source.Diagnostic]bool{}
	return slices.DeleteFunc(tx.diagnostics, func(d source.Diagnostic) bool {
		repeated := seen[d]
		seen[d] = true
		return repeated
	})
}

// err returns the first error, for callers that have no use for warnings.
func (tx *transaction) err() error {
	for _, d := range tx.diagnostics {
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

// makeCgroup makes one level, unless it is there.
func (tx *transaction) makeCgroup(m *cgroupfs.Mount, cgroup string) error {
	at, dir := m.At(cgroup), m.Path(cgroup)
	if tx.made[at] || cgroup == "/" || m.Exists(cgroup) {
		return nil
	}
	err := tx.do("create "+dir, func() error { return unix.Mkdir(dir, 0o755) }, func() error { return m.RemoveIfEmpty(cgroup) })
	switch {
	case err == nil:
		tx.made[at] = true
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

// holdLevel says which lowered ceilings a transaction leaves for later. Putting one back does not
// bring back the process that it killed, or the fork that it failed.
type holdLevel int

const (
	holdNone holdLevel = iota
	// holdCertain lets through only what the kernel may refuse: v1 answers a memory limit that it
	// cannot reclaim down to with EBUSY, and kills nobody.
	holdCertain
	holdAll
)

// saveLimits removes a record that has nothing left.
func (tx *transaction) saveLimits(m *cgroupfs.Mount, cgroup string, r cgroupfs.LimitsRecord) (err error) {
	var data []byte
	if r.Version = cgroupfs.RecordVersion; len(r.Limits)+len(r.Enabled) > 0 {
		data, err = json.Marshal(r)
	}
	if err == nil {
		err = tx.store(m, cgroup, cgroupfs.LimitsAttribute, data)
	}
	if err != nil {
		return fmt.Errorf("record the limits of %s: %w", m.Path(cgroup), err)
	}
	return nil
}

// store writes an attribute if it differs. Bookkeeping is not listed among the changes.
func (tx *transaction) store(m *cgroupfs.Mount, cgroup, name string, data []byte) error {
	old := cgroupfs.ReadAttribute(m.Path(cgroup), name)
	if tx.dry || bytes.Equal(old, data) {
		return nil
	}
	if err := cgroupfs.WriteAttribute(m.Path(cgroup), name, data); err != nil {
		return err
	}
	tx.onUndo("record "+m.Path(cgroup), func() error { return cgroupfs.WriteAttribute(m.Path(cgroup), name, old) })
	return nil
}

// saveRecord warns if it fails.
func (tx *transaction) saveRecord(m *cgroupfs.Mount, cgroup string, r cgroupfs.Record) {
	if tx.additive {
		return
	}
	r.Version = cgroupfs.RecordVersion
	data, err := json.Marshal(r)
	if err == nil {
		err = tx.store(m, cgroup, cgroupfs.RecordAttribute, data)
	}
	if err != nil && m.Exists(cgroup) {
		tx.diagnostics.Warnf(tx.layout.position(), "cannot keep records in %s (%v), so a setting that leaves the file will not be reset", m.Dir, err)
	}
}
