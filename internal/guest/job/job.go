// Package job is what the host and the guest's init agree on.
package job

import "time"

// Layout is the guest's cgroup setup.
type Layout string

// The layouts.
const (
	V2        Layout = "v2"
	V1        Layout = "v1"
	Unmounted Layout = "unmounted"
	// Systemd is PID 1 on cgroup v2, and Hybrid the same with the controllers on v1.
	Systemd Layout = "systemd"
	Hybrid  Layout = "hybrid"
)

// HasSystemd reports whether systemd is PID 1.
func (l Layout) HasSystemd() bool { return l == Systemd || l == Hybrid }

// Dir is where the guest sees the directory that it shares with the host.
const Dir = "/job"

// Files in Dir.
const (
	SpecFile   = "spec.json"
	StatusFile = "status"
	InitFile   = "init"
	// PulseFile is rewritten every PulseInterval for as long as the guest's kernel lives.
	PulseFile = "pulse"
)

// PulseInterval is how often PulseFile is written.
const PulseInterval = 2 * time.Second

// The shared daemon's files and pins. It may run while SharingVariable is set.
const (
	SharedDir       = "/run/shared-daemon"
	SharedPinDir    = "/sys/fs/bpf/shared-daemon"
	SharingVariable = "CORRAL_SHARING"
)

// Spec is one boot's work.
type Spec struct {
	Layout Layout
	// RootDisk is "" for a guest that runs on the host's files. Any other sees only the Shared ones.
	RootDisk string
	Shared   []string
	// Modules is the host directory that becomes /lib/modules.
	Modules string
	Env     []string
	WorkDir string
	Script  string
}
