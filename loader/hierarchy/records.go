package hierarchy

import (
	"bytes"
	"encoding/json"
	"fmt"

	"corral/loader/cgroupfs"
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
