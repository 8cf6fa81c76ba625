package hierarchy

import (
	"bytes"
	"encoding/json"
	"errors"

	"golang.org/x/sys/unix"

	"corral/rules/cgconfig"
)

// What Corral did to a cgroup is kept in extended attributes of its directory. They live exactly
// as long as the cgroup, whatever happens to the daemon, and only root can write them.
const (
	recordAttribute = "trusted.corral"
	capsAttribute   = "trusted.corral.caps"
	recordVersion   = 1
)

type record struct {
	Version int `json:"version"`
	// Root is the --cgroup-root of the run that wrote the record.
	Root    string `json:"root,omitempty"`
	Created bool   `json:"created,omitempty"`
	// Source is the first file of the configuration that declares the group.
	Source string `json:"source,omitempty"`
	origin

	Settings []written             `json:"settings,omitempty"`
	Devices  cgconfig.DevicePolicy `json:"devices,omitzero"`
	Owners   *cgconfig.Owners      `json:"owners,omitempty"`
	// Modes has the first mode of each file that lost an owner's bit.
	Modes map[string]uint32 `json:"modes,omitempty"`
	// Mounted, on a hierarchy's root, lists the mount points that Corral made.
	Mounted []string `json:"mounted,omitempty"`
}

// origin says which rule asked for a group that the configuration does not declare.
type origin struct {
	Pattern     string   `json:"pattern,omitempty"`
	UID         uint32   `json:"uid,omitempty"`
	Controllers []string `json:"controllers,omitempty"`
}

type written struct {
	cgconfig.Knob
	Value string `json:"value"`
	// Seen is how the kernel showed Value, and Before what the file held at first.
	Seen   string `json:"seen"`
	Before string `json:"before"`
	// Inherited marks a v1 cpuset value that was copied from the parent.
	Inherited bool `json:"inherited,omitempty"`
}

func (m *Mount) loadRecord(cgroup string) record {
	return loadAttribute[record](m, cgroup, recordAttribute)
}

// loadAttribute returns the zero value for one that is absent, damaged or of another version.
func loadAttribute[T any](m *Mount, cgroup, name string) (value T) {
	data := m.attribute(cgroup, name)
	var header struct{ Version int }
	if len(data) == 0 || json.Unmarshal(data, &header) != nil || header.Version != recordVersion {
		return value
	}
	if json.Unmarshal(data, &value) != nil {
		return *new(T)
	}
	return value
}

func (m *Mount) attribute(cgroup, name string) []byte {
	for size := 1 << 10; ; size *= 64 {
		data := make([]byte, size)
		n, err := unix.Getxattr(m.Path(cgroup), name, data)
		if err == nil {
			return data[:n]
		}
		if !errors.Is(err, unix.ERANGE) {
			return nil
		}
	}
}

func (m *Mount) setAttribute(cgroup, name string, data []byte) error {
	if data != nil {
		return unix.Setxattr(m.Path(cgroup), name, data, 0)
	}
	if err := unix.Removexattr(m.Path(cgroup), name); !errors.Is(err, unix.ENODATA) {
		return err
	}
	return nil
}

// store writes an attribute if it differs. Bookkeeping is not a step of the plan.
func (tx *transaction) store(m *Mount, cgroup, name string, data []byte) error {
	old := m.attribute(cgroup, name)
	if tx.dry || bytes.Equal(old, data) {
		return nil
	}
	if err := m.setAttribute(cgroup, name, data); err != nil {
		return err
	}
	tx.onUndo("record "+m.Path(cgroup), func() error { return m.setAttribute(cgroup, name, old) })
	return nil
}

func (tx *transaction) saveRecord(m *Mount, cgroup string, r record) {
	if tx.additive {
		return
	}
	r.Version = recordVersion
	data, err := json.Marshal(r)
	if err == nil {
		err = tx.store(m, cgroup, recordAttribute, data)
	}
	if err != nil && m.Exists(cgroup) {
		tx.ds.Warnf(tx.layout.position(), "cannot keep records in %s (%v), so a setting that leaves the file will not be reset", m.Dir, err)
	}
}
