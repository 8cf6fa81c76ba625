package hierarchy

import (
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// IsPerProcess reports whether a pattern has %p or %P.
func IsPerProcess(pattern string) bool {
	return strings.ContainsAny(cgconfig.Placeholders(pattern), "pP")
}

// HasTemplateFor reports whether a template has exactly that pattern.
func (l *Layout) HasTemplateFor(m *cgroupfs.Mount, pattern string) bool {
	return l.Templates[cgroupfs.At(m, pattern)] != nil
}

// LeadsToTemplate reports whether the pattern is a parent of a template's.
func (l *Layout) LeadsToTemplate(m *cgroupfs.Mount, pattern string) bool {
	for at := range l.Templates {
		if at.Hierarchy == m.ID && strings.HasPrefix(at.Cgroup, pattern+"/") {
			return true
		}
	}
	return false
}
