package cgroupfs

import "strings"

// Place is a cgroup in one hierarchy.
type Place struct {
	Hierarchy int
	Cgroup    string
}

// At returns the Place of a cgroup in this hierarchy.
func At(m *Mount, cgroup string) Place { return Place{m.ID, cgroup} }

// ChildrenFirst is an order for sorting.
func ChildrenFirst(a, b Place) int { return strings.Compare(b.Cgroup, a.Cgroup) }
