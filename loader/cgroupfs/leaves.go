package cgroupfs

import (
	"path"
	"slices"
	"strings"

	"corral/rules/cgconfig"
)

// RestLeafOf names the leaf that holds a v2 group's own processes.
func RestLeafOf(cgroup string) string { return path.Join(cgroup, cgconfig.RestLeaf) }

// HasThreadedChild reports whether the cgroup is the root of a threaded subtree.
func (m *Mount) HasThreadedChild(cgroup string) bool {
	return slices.ContainsFunc(m.Children(cgroup), func(child string) bool {
		kind, _ := m.Read(child, "cgroup.type")
		return kind == "threaded"
	})
}

// ControlsChildren reports whether v2 forbids processes in the cgroup.
func (m *Mount) ControlsChildren(cgroup string) bool {
	return m.Version == 2 && len(m.Words(cgroup, SubtreeControlFile)) > 0 &&
		m.HasFile(cgroup, "cgroup.type") && !m.HasThreadedChild(cgroup)
}

// EntryOf returns the cgroup that takes a group's processes: itself, or its leaf if it has one.
func (m *Mount) EntryOf(cgroup string) string {
	if leaf := RestLeafOf(cgroup); m.Version == 2 && m.Exists(leaf) {
		return leaf
	}
	return cgroup
}

// IsInternal reports whether Corral made the cgroup for its own ends.
func IsInternal(cgroup string) bool {
	return strings.HasPrefix(path.Base(cgroup), cgconfig.ReservedPrefix)
}

// PausePrefix begins the name of a leaf. The BPF programs know it too.
const PausePrefix = cgconfig.ReservedPrefix + "pause"

// OutsidePauseLeaf returns the parent of a pause leaf, and any other cgroup as it is.
func OutsidePauseLeaf(cgroup string) string {
	if strings.HasPrefix(path.Base(cgroup), PausePrefix) {
		return path.Dir(cgroup)
	}
	return cgroup
}

// IsUnit reports whether the cgroup is named like one of systemd's.
func IsUnit(cgroup string) bool {
	return slices.Contains([]string{".slice", ".scope", ".service"}, path.Ext(cgroup))
}
