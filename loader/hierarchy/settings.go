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
	node *node
	// reset undoes a setting that has left the file; inherited copies a v1 parent's cpuset.
	reset, inherited bool
	err              error
}

func writeSettings(tx *transaction, nodes []*node) {
	var pending []*assignment
	cpusets := map[string]string{}
	for _, n := range nodes {
		pending = append(pending, assignments(tx, n, cpusets)...)
	}
	pending = assignUntilStuck(tx, pending)
	// A v1 cpuset must lie within its parent's and contain its children's, so a family moves to
	// other CPUs by way of the union.
	for _, a := range pending {
		if current, err := a.node.mount.Read(a.node.cgroup, a.File); err == nil && a.isV1Cpuset() {
			_ = writeSetting(tx, a.node, a.Knob, current, strings.Trim(current+","+a.Value, ","))
		}
	}
	for _, a := range assignUntilStuck(tx, pending) {
		reportRefusal(tx, a)
	}
}

// assignUntilStuck retries what the kernel refuses for as long as anything else succeeds. The
// valid order depends on direction: a v1 memory limit rises after memsw, but falls before it.
func assignUntilStuck(tx *transaction, pending []*assignment) []*assignment {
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
func assignments(tx *transaction, n *node, cpusets map[string]string) []*assignment {
	var list []*assignment
	wanted := map[cgconfig.Knob]bool{}
	for _, w := range n.writes {
		if successor, has := cgconfig.ForBFQ(w); has && !n.mount.HasFile(n.cgroup, w.File) {
			w = successor
		}
		wanted[w.Knob] = true
		if !tx.repairing || n.changed || w.File != "freezer.state" && w.File != "cgroup.freeze" {
			list = append(list, &assignment{Write: w, node: n})
		}
	}
	if n.mount.Version == 1 && n.mount.Has("cpuset") && n.cgroup != "/" {
		list = append(inheritCpuset(n, wanted, cpusets), list...)
		for _, a := range list {
			if wanted[a.Knob] = true; a.isV1Cpuset() {
				cpusets[n.file(a.File)] = a.Value
			}
		}
	}
	var resets []*assignment
	for _, old := range slices.Backward(n.record.Settings) {
		if wanted[old.Knob] || old.Inherited {
			continue
		}
		value, known := old.Default()
		if !known {
			value = old.Before
		}
		from := cgconfig.Setting{Position: n.at, Key: old.File, Value: old.Text(value)}
		resets = append(resets, &assignment{Write: cgconfig.Write{Knob: old.Knob, Value: value, From: from}, node: n, reset: true})
	}
	return append(resets, list...)
}

// inheritCpuset does what v2 does by itself: on v1, a cpuset left empty takes no process.
func inheritCpuset(n *node, declared map[cgconfig.Knob]bool, cpusets map[string]string) []*assignment {
	var list []*assignment
	for _, file := range []string{"cpuset.cpus", "cpuset.mems"} {
		knob := cgconfig.Knob{File: file}
		current, _ := n.mount.Read(n.cgroup, file)
		old := n.recorded(knob)
		if declared[knob] || current != "" && (old == nil || old.Inherited && old.Seen != current) {
			continue
		}
		parent := path.Dir(n.cgroup)
		value, planned := cpusets[path.Join(n.mount.Path(parent), file)]
		if !planned {
			value, _ = n.mount.Read(parent, file)
		}
		from := cgconfig.Setting{Position: n.at, Key: file, Value: value}
		list = append(list, &assignment{Write: cgconfig.Write{Knob: knob, Value: value, From: from}, node: n, inherited: true})
	}
	return list
}

func (a *assignment) isV1Cpuset() bool {
	return a.node.mount.Version == 1 && (a.File == "cpuset.cpus" || a.File == "cpuset.mems")
}

func assign(tx *transaction, a *assignment) error {
	n := a.node
	current, err := n.current(a.Knob)
	onlyPlanned := tx.dry && (tx.made[n.place()] || tx.widened[n.mount.At(path.Dir(n.cgroup))])
	if errors.Is(err, fs.ErrNotExist) && !onlyPlanned {
		if a.reset {
			n.forget(a.Knob)
			return nil
		}
		return err
	}

	want := a.Value
	limit := n.limits.Find(a.Knob)
	if limit != nil {
		planned := *limit
		planned.Base = a.Value
		want = n.underLimit(&planned)
	}
	old := n.recorded(a.Knob)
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
			want, _ = n.mount.Read("/", a.File+".effective")
			err = writeSetting(tx, n, a.Knob, current, want)
		}
		if err != nil {
			return err
		}
		if seen, err = n.current(a.Knob); !tx.dry && err == nil && !settingHolds(a.Knob, want, seen) && isExact(a.File) {
			tx.diagnostics.Warnf(a.From.Position, "%s: the kernel made it %q", a.From, seen)
		}
	}

	if limit != nil {
		limit.Seen = seen
	}
	switch {
	case a.reset:
		n.forget(a.Knob)
	case old != nil:
		old.Value, old.Seen, old.Inherited = want, seen, a.inherited
	default:
		n.record.Settings = append(n.record.Settings, cgroupfs.Written{Knob: a.Knob, Value: want, Seen: seen, Before: current, Inherited: a.inherited})
	}
	return nil
}

// settingHolds reports whether the kernel shows the wanted value, as it rounds it.
func settingHolds(knob cgconfig.Knob, want, got string) bool {
	return knob.Holds(want, got, os.Getpagesize())
}

// isExact reports whether the file is known to read back as it is written.
func isExact(file string) bool {
	return cgconfig.IsSetting(file) && !strings.HasPrefix(file, "cpu.uclamp.")
}

// writeSetting changes one value, which undoing sets back to from.
func writeSetting(tx *transaction, n *node, knob cgconfig.Knob, from, to string) error {
	err := tx.doIn(n, fmt.Sprintf("write %q to %s", knob.Text(to), n.file(knob.File)),
		func() error { return n.mount.Write(n.cgroup, knob.File, knob.Text(to)) },
		func() error { return n.mount.Write(n.cgroup, knob.File, knob.Text(from)) })
	n.changed = n.changed || err == nil
	return err
}
