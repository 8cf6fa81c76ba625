package cgroupfs

import (
	"encoding/json"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"corral/rules/cgconfig"
)

// The attributes live exactly as long as the cgroup, whatever happens to the daemon, and only root
// can write them.
const (
	RecordAttribute = "trusted.corral"
	LimitsAttribute = "trusted.corral.caps"
	RecordVersion   = 1
)

// Record is what a configuration or a rule has done to a cgroup.
type Record struct {
	Version int `json:"version"`
	// Root is the --cgroup-root of the run that wrote the record.
	Root    string `json:"root,omitempty"`
	Created bool   `json:"created,omitempty"`
	// Source is the first file of the configuration that declares the group.
	Source string `json:"source,omitempty"`
	Request

	Settings []Written             `json:"settings,omitempty"`
	Devices  cgconfig.DevicePolicy `json:"devices,omitzero"`
	Owners   *cgconfig.Owners      `json:"owners,omitempty"`
	// Modes has the first mode of each file that lost an owner's bit.
	Modes map[string]uint32 `json:"modes,omitempty"`
	// Mounted, on a hierarchy's root, lists the mount points that Corral made.
	Mounted []string `json:"mounted,omitempty"`
}

// Request says which rule asked for a group that the configuration does not declare.
type Request struct {
	Pattern     string   `json:"pattern,omitempty"`
	UID         uint32   `json:"uid,omitempty"`
	Controllers []string `json:"controllers,omitempty"`
}

// Written is a setting that Corral has written.
type Written struct {
	cgconfig.Knob
	Value string `json:"value"`
	// Seen is how the kernel showed Value, and Before what the file held at first.
	Seen   string `json:"seen"`
	Before string `json:"before"`
	// Inherited marks a v1 cpuset value that was copied from the parent.
	Inherited bool `json:"inherited,omitempty"`
}

// LoadRecord reads the record on a cgroup's directory.
func LoadRecord(dir string) Record {
	return loadAttribute[Record](dir, RecordAttribute)
}

// loadAttribute returns the zero value for one that is absent, damaged or of another version.
func loadAttribute[T any](dir, name string) (value T) {
	data := ReadAttribute(dir, name)
	var header struct{ Version int }
	if len(data) == 0 || json.Unmarshal(data, &header) != nil || header.Version != RecordVersion {
		return value
	}
	if json.Unmarshal(data, &value) != nil {
		return *new(T)
	}
	return value
}

// ReadAttribute returns nil for one that cannot be read.
func ReadAttribute(dir, name string) []byte {
	for size := 1 << 10; ; size *= 64 {
		data := make([]byte, size)
		n, err := unix.Getxattr(dir, name, data)
		if err == nil {
			return data[:n]
		}
		if !errors.Is(err, unix.ERANGE) {
			return nil
		}
	}
}

// WriteAttribute removes the attribute if data is nil.
func WriteAttribute(dir, name string, data []byte) error {
	if data != nil {
		return unix.Setxattr(dir, name, data, 0)
	}
	if err := unix.Removexattr(dir, name); !errors.Is(err, unix.ENODATA) {
		return err
	}
	return nil
}

// LimitsRecord is the ceilings that a daemon has put on a cgroup.
type LimitsRecord struct {
	Version int `json:"version"`
	// Owner is the state directory of the daemon.
	Owner  string  `json:"owner"`
	Limits []Limit `json:"limits,omitempty"`
	// Enabled lists the controllers that were enabled here for the sake of limits further down.
	Enabled []string `json:"enabled,omitempty"`
}

// Limit is the ceiling on one value.
type Limit struct {
	cgconfig.Knob
	// Ceiling is in the file's unit; for a CPU quota, in percent, or else InTenths of one.
	Ceiling  uint64 `json:"ceiling"`
	InTenths bool   `json:"in_tenths,omitempty"`
	// Base is the value without the limit, and Seen what the file held after the last write.
	Base string `json:"base"`
	Seen string `json:"seen"`
}

// LoadLimits reads the limits on a cgroup's directory.
func LoadLimits(dir string) LimitsRecord {
	return loadAttribute[LimitsRecord](dir, LimitsAttribute)
}

// Find returns nil for a value without a ceiling.
func (r *LimitsRecord) Find(knob cgconfig.Knob) *Limit {
	if i := slices.IndexFunc(r.Limits, func(l Limit) bool { return l.Knob == knob }); i >= 0 {
		return &r.Limits[i]
	}
	return nil
}
