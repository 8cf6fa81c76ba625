package hierarchy

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// underLimit returns the tighter of the base and the ceiling. A quota keeps the group's period.
func (n *node) underLimit(l *cgroupfs.Limit) string {
	const shortestQuota = 1000
	base, ceiling, suffix := l.Base, l.Ceiling, ""
	if l.Controller() == "cpu" {
		var period string
		if n.mount.Version == 2 {
			base, period, _ = strings.Cut(l.Base, " ")
			suffix = " " + period
		} else {
			period, _ = n.mount.Read(n.cgroup, "cpu.cfs_period_us")
		}
		micros, _ := strconv.ParseUint(period, 10, 64)
		if ceiling = min(ceiling, 1<<20) * micros / 100; l.InTenths {
			if ceiling /= 10; ceiling < shortestQuota && l.Ceiling > 0 {
				return fmt.Sprint(shortestQuota, " ", (1000*shortestQuota-1)/l.Ceiling+1)
			}
		}
		ceiling = max(ceiling, shortestQuota)
	}
	// No limit is max or -1, and in the blkio files 0.
	amount, err := strconv.ParseUint(base, 10, 64)
	if l.Ceiling == 0 || err == nil && amount <= ceiling && (amount > 0 || l.Controller() != "blkio") {
		return l.Base
	}
	return strconv.FormatUint(ceiling, 10) + suffix
}

// devicesPosition is the line to blame for the device rules.
func (n *node) devicesPosition() source.Position {
	if i := slices.IndexFunc(n.settings, isDeviceRule); i >= 0 {
		return n.settings[i].Position
	}
	return n.at
}

func isDeviceRule(s cgconfig.Setting) bool { return strings.HasPrefix(s.Key, "devices.") }

// node is a cgroup to bring in line with a blueprint.
type node struct {
	*blueprint
	mount   *cgroupfs.Mount
	cgroup  string
	request cgroupfs.Request
	// retired marks a group that has left the configuration.
	retired bool

	// These are as of the current transaction.
	record  cgroupfs.Record
	limits  cgroupfs.LimitsRecord
	changed bool
}

// place is the node's key.
func (n *node) place() cgroupfs.Place { return n.mount.At(n.cgroup) }

// file returns the path of a control file.
func (n *node) file(name string) string { return filepath.Join(n.mount.Path(n.cgroup), name) }

// sortNodes puts parents first.
func sortNodes(nodes []*node) {
	slices.SortFunc(nodes, func(a, b *node) int {
		return cmp.Or(a.mount.ID-b.mount.ID, strings.Compare(a.cgroup, b.cgroup))
	})
}

// recorded returns what Corral last wrote there, or nil.
func (n *node) recorded(knob cgconfig.Knob) *cgroupfs.Written {
	if i := slices.IndexFunc(n.record.Settings, func(w cgroupfs.Written) bool { return w.Knob == knob }); i >= 0 {
		return &n.record.Settings[i]
	}
	return nil
}

// current reads the value from the kernel.
func (n *node) current(knob cgconfig.Knob) (string, error) {
	content, err := n.mount.Read(n.cgroup, knob.File)
	return knob.Pick(content), err
}

// forget drops a setting from the record.
func (n *node) forget(knob cgconfig.Knob) {
	n.record.Settings = slices.DeleteFunc(n.record.Settings, func(w cgroupfs.Written) bool { return w.Knob == knob })
}
