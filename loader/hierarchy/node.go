package hierarchy

import (
	"cmp"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// UnderCap returns the tighter of the base and the ceiling. A quota keeps the group's period.
func (n *Node) UnderCap(l *cgroupfs.CappedFile) string {
	const shortestQuota = 1000
	base, ceiling, suffix := l.Base, l.Ceiling, ""
	if l.Controller() == "cpu" {
		var period string
		if n.Mount.Version == 2 {
			base, period, _ = strings.Cut(l.Base, " ")
			suffix = " " + period
		} else {
			period, _ = n.Mount.Read(n.Cgroup, "cpu.cfs_period_us")
		}
		micros, _ := strconv.ParseUint(period, 10, 64)
		ceiling = max(min(ceiling, 1<<20)*micros/100, shortestQuota)
	}
	// No limit is max or -1, and in the blkio files 0.
	amount, err := strconv.ParseUint(base, 10, 64)
	if l.Ceiling == 0 || err == nil && amount <= ceiling && (amount > 0 || l.Controller() != "blkio") {
		return l.Base
	}
	return strconv.FormatUint(ceiling, 10) + suffix
}

// DevicesPosition is the line to blame for the device rules.
func (n *Node) DevicesPosition() source.Position {
	if i := slices.IndexFunc(n.Settings, isDeviceRule); i >= 0 {
		return n.Settings[i].Position
	}
	return n.At
}

func isDeviceRule(s cgconfig.Setting) bool { return strings.HasPrefix(s.Key, "devices.") }

// Node is a cgroup to bring in line with a blueprint.
type Node struct {
	*Blueprint
	Mount   *cgroupfs.Mount
	Cgroup  string
	Request cgroupfs.Request
	// Retired marks a group that has left the configuration.
	Retired bool

	// These are as of the current transaction.
	Record  cgroupfs.Record
	Caps    cgroupfs.CapsRecord
	Changed bool
}

// Place is the node's key.
func (n *Node) Place() cgroupfs.Place { return n.Mount.At(n.Cgroup) }

// File returns the path of a control file.
func (n *Node) File(name string) string { return filepath.Join(n.Mount.Path(n.Cgroup), name) }

// SortNodes puts parents first.
func SortNodes(nodes []*Node) {
	slices.SortFunc(nodes, func(a, b *Node) int {
		return cmp.Or(a.Mount.ID-b.Mount.ID, strings.Compare(a.Cgroup, b.Cgroup))
	})
}

// Recorded returns what Corral last wrote there, or nil.
func (n *Node) Recorded(knob cgconfig.Knob) *cgroupfs.Written {
	if i := slices.IndexFunc(n.Record.Settings, func(w cgroupfs.Written) bool { return w.Knob == knob }); i >= 0 {
		return &n.Record.Settings[i]
	}
	return nil
}

// Current reads the value from the kernel.
func (n *Node) Current(knob cgconfig.Knob) (string, error) {
	content, err := n.Mount.Read(n.Cgroup, knob.File)
	return knob.Pick(content), err
}

// Forget drops a setting from the record.
func (n *Node) Forget(knob cgconfig.Knob) {
	n.Record.Settings = slices.DeleteFunc(n.Record.Settings, func(w cgroupfs.Written) bool { return w.Knob == knob })
}
