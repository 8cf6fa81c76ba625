package hierarchy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// assignment is one value that a cgroup should have.
type assignment struct {
	cgconfig.Write
	node *Node
	// reset undoes a setting that has left the file; inherited copies a v1 parent's cpuset.
	reset, inherited bool
	err              error
}

func writeSettings(tx *Transaction, nodes []*Node) {
	var pending []*assignment
	cpusets := map[string]string{}
	for _, n := range nodes {
		pending = append(pending, assignments(tx, n, cpusets)...)
	}
	pending = assignUntilStuck(tx, pending)
	// A v1 cpuset must lie within its parent's and contain its children's, so a family moves to
	// other CPUs by way of the union.
	for _, a := range pending {
		if current, err := a.node.Mount.Read(a.node.Cgroup, a.File); err == nil && a.isV1Cpuset() {
			_ = writeSetting(tx, a.node, a.Knob, current, strings.Trim(current+","+a.Value, ","))
		}
	}
	for _, a := range assignUntilStuck(tx, pending) {
		reportRefusal(tx, a)
	}
}

// assignUntilStuck retries what the kernel refuses for as long as anything else succeeds. The
// valid order depends on direction: a v1 memory limit rises after memsw, but falls before it.
func assignUntilStuck(tx *Transaction, pending []*assignment) []*assignment {
	for before := 0; before != len(pending); {
		before = len(pending)
		pending = slices.DeleteFunc(pending, func(a *assignment) bool {
			a.err = assign(tx, a)
			return a.err == nil
		})
	}
	return pending
}

// assignments lists a node's values. cpusets carries the v1 cpusets from parents to children.
func assignments(tx *Transaction, n *Node, cpusets map[string]string) []*assignment {
	var list []*assignment
	wanted := map[cgconfig.Knob]bool{}
	for _, w := range n.Writes {
		if successor, has := cgconfig.ForBFQ(w); has && !n.Mount.HasFile(n.Cgroup, w.File) {
			w = successor
		}
		wanted[w.Knob] = true
		if !tx.Repairing || n.Changed || w.File != "freezer.state" && w.File != "cgroup.freeze" {
			list = append(list, &assignment{Write: w, node: n})
		}
	}
	if n.Mount.Version == 1 && n.Mount.Has("cpuset") && n.Cgroup != "/" {
		list = append(inheritCpuset(n, wanted, cpusets), list...)
		for _, a := range list {
			if wanted[a.Knob] = true; a.isV1Cpuset() {
				cpusets[n.File(a.File)] = a.Value
			}
		}
	}
	var resets []*assignment
	for _, old := range slices.Backward(n.Record.Settings) {
		if wanted[old.Knob] || old.Inherited {
			continue
		}
		value, known := old.Default()
		if !known {
			value = old.Before
		}
		from := cgconfig.Setting{Position: n.At, Key: old.File, Value: old.Text(value)}
		resets = append(resets, &assignment{Write: cgconfig.Write{Knob: old.Knob, Value: value, From: from}, node: n, reset: true})
	}
	return append(resets, list...)
}

// inheritCpuset does what v2 does by itself: on v1, a cpuset left empty takes no process.
func inheritCpuset(n *Node, declared map[cgconfig.Knob]bool, cpusets map[string]string) []*assignment {
	var list []*assignment
	for _, file := range []string{"cpuset.cpus", "cpuset.mems"} {
		knob := cgconfig.Knob{File: file}
		current, _ := n.Mount.Read(n.Cgroup, file)
		old := n.Recorded(knob)
		if declared[knob] || current != "" && (old == nil || old.Inherited && old.Seen != current) {
			continue
		}
		parent := path.Dir(n.Cgroup)
		value, planned := cpusets[path.Join(n.Mount.Path(parent), file)]
		if !planned {
			value, _ = n.Mount.Read(parent, file)
		}
		from := cgconfig.Setting{Position: n.At, Key: file, Value: value}
		list = append(list, &assignment{Write: cgconfig.Write{Knob: knob, Value: value, From: from}, node: n, inherited: true})
	}
	return list
}

func (a *assignment) isV1Cpuset() bool {
	return a.node.Mount.Version == 1 && (a.File == "cpuset.cpus" || a.File == "cpuset.mems")
}

func assign(tx *Transaction, a *assignment) error {
	n := a.node
	current, err := n.Current(a.Knob)
	onlyPlanned := tx.Dry && (tx.Made[n.Place()] || tx.Widened[n.Mount.At(path.Dir(n.Cgroup))])
	if errors.Is(err, fs.ErrNotExist) && !onlyPlanned {
		if a.reset {
			n.Forget(a.Knob)
			return nil
		}
		return err
	}

	want := a.Value
	limit := n.Caps.Find(a.Knob)
	if limit != nil {
		planned := *limit
		planned.Base = a.Value
		want = n.UnderCap(&planned)
	}
	old := n.Recorded(a.Knob)
	seen := current
	differs := (err != nil || !settingHolds(a.Knob, want, current)) && (old == nil || old.Value != want || old.Seen != current)
	if differs && holdsBack(tx, a, current, want) {
		return nil
	}
	if limit != nil {
		limit.Base = a.Value
	}
	if differs {
		err := writeSetting(tx, n, a.Knob, current, want)
		if a.reset && errors.Is(err, unix.ENOSPC) && a.Controller() == "cpuset" {
			// v2 does not let a cpuset with processes become empty again. All there is does as well.
			want, _ = n.Mount.Read("/", a.File+".effective")
			err = writeSetting(tx, n, a.Knob, current, want)
		}
		if err != nil {
			return err
		}
		if seen, err = n.Current(a.Knob); !tx.Dry && err == nil && !settingHolds(a.Knob, want, seen) && IsExact(a.File) {
			tx.Diagnostics.Warnf(a.From.Position, "%s: the kernel made it %q", a.From, seen)
		}
	}

	if limit != nil {
		limit.Seen = seen
	}
	switch {
	case a.reset:
		n.Forget(a.Knob)
	case old != nil:
		old.Value, old.Seen, old.Inherited = want, seen, a.inherited
	default:
		n.Record.Settings = append(n.Record.Settings, cgroupfs.Written{Knob: a.Knob, Value: want, Seen: seen, Before: current, Inherited: a.inherited})
	}
	return nil
}

// settingHolds reports whether the kernel shows the wanted value, as it rounds it.
func settingHolds(knob cgconfig.Knob, want, got string) bool {
	return knob.Holds(want, got, os.Getpagesize())
}

// IsExact reports whether the file is known to read back as it is written.
func IsExact(file string) bool {
	return cgconfig.IsSetting(file) && !strings.HasPrefix(file, "cpu.uclamp.")
}

// writeSetting changes one value, which undoing sets back to from.
func writeSetting(tx *Transaction, n *Node, knob cgconfig.Knob, from, to string) error {
	err := tx.DoIn(n, fmt.Sprintf("write %q to %s", knob.Text(to), n.File(knob.File)),
		func() error { return n.Mount.Write(n.Cgroup, knob.File, knob.Text(to)) },
		func() error { return n.Mount.Write(n.Cgroup, knob.File, knob.Text(from)) })
	n.Changed = n.Changed || err == nil
	return err
}
