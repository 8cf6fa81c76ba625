package cgroupfs

import (
	"slices"

	"corral/rules/cgconfig"
)

// CapsRecord is the ceilings that a daemon has put on a cgroup.
type CapsRecord struct {
	Version int `json:"version"`
	// Owner is the state directory of the daemon.
	Owner  string       `json:"owner"`
	Limits []CappedFile `json:"limits,omitempty"`
	// Enabled lists the controllers that were enabled here for the sake of caps further down.
	Enabled []string `json:"enabled,omitempty"`
}

// CappedFile is the ceiling on one value.
type CappedFile struct {
	cgconfig.Knob
	// Ceiling is in the file's unit; for a CPU quota, in percent.
	Ceiling uint64 `json:"ceiling"`
	// Base is the value without the cap, and Seen what the file held after the last write.
	Base string `json:"base"`
	Seen string `json:"seen"`
}

// LoadCaps reads the caps on a cgroup's directory.
func LoadCaps(dir string) CapsRecord {
	return loadAttribute[CapsRecord](dir, CapsAttribute)
}

// Find returns nil for a value without a ceiling.
func (r *CapsRecord) Find(knob cgconfig.Knob) *CappedFile {
	if i := slices.IndexFunc(r.Limits, func(l CappedFile) bool { return l.Knob == knob }); i >= 0 {
		return &r.Limits[i]
	}
	return nil
}
