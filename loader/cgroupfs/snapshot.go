package cgroupfs

import (
	"slices"
	"strings"

	"corral/rules/cgconfig"
)

// ControllersOf returns the controllers that act on a cgroup; none if it does not exist.
func (m *Mount) ControllersOf(cgroup string) []string {
	if m.Version == 2 {
		return m.Words(cgroup, "cgroup.controllers")
	}
	if !m.Exists(cgroup) {
		return nil
	}
	return m.Controllers
}

// FilesOf returns the names of one controller's files in a cgroup, in the kernel's order.
func (m *Mount) FilesOf(cgroup, controller string) []string {
	return slices.DeleteFunc(m.Files(cgroup), func(file string) bool { return !strings.HasPrefix(file, controller+".") })
}

// Settings returns what would give another cgroup this one's values for a controller.
func (m *Mount) Settings(cgroup, controller string) []cgconfig.Setting {
	return slices.DeleteFunc(m.AllSettings(cgroup, controller), func(s cgconfig.Setting) bool { return s.Value == "" })
}

// AllSettings includes the empty ones.
func (m *Mount) AllSettings(cgroup, controller string) []cgconfig.Setting {
	var settings []cgconfig.Setting
	add := func(key, value string) { settings = append(settings, cgconfig.Setting{Key: key, Value: value}) }
	if list, err := m.Read(cgroup, "devices.list"); controller == "devices" && err == nil {
		if !strings.HasPrefix(list, "a ") {
			add("devices.deny", "a *:* rwm")
		}
		if list != "" {
			add("devices.allow", list)
		}
	}
	idle, _ := m.Read(cgroup, "cpu.idle")
	for _, file := range m.FilesOf(cgroup, controller) {
		value, err := m.Read(cgroup, file)
		switch {
		case err != nil, !cgconfig.IsSetting(file):
		// These restate another file, or are refused or without effect on current kernels.
		case file == "cpu.weight.nice", file == "memory.kmem.limit_in_bytes", file == SubtreeControlFile, file == "cgroup.type":
		case idle == "1" && (file == "cpu.weight" || file == "cpu.shares"):
		case file == "memory.oom_control":
			add(file, cgconfig.Knob{File: file}.Pick(value))
		case file == "cpuset.cpus.partition":
			add(file, strings.Fields(value)[0])
		case file == "freezer.state" && value == "FREEZING":
			add(file, "FROZEN")
		default:
			add(file, value)
		}
	}
	return settings
}
