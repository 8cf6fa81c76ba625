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
	Systemd   Layout = "systemd"
)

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

// Spec is one boot's work.
type Spec struct {
	Layout Layout
	// Modules is the host directory that becomes /lib/modules.
	Modules string
	Env     []string
	WorkDir string
	Script  string
}
