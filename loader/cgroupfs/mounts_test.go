package cgroupfs

import (
	"slices"
	"strings"
	"testing"
)

func TestFor(t *testing.T) {
	v2 := Mounts{{Version: 2, Controllers: []string{"cpu", "io", "memory"}}}
	named := &Mount{Version: 1, ID: 1, Controllers: []string{"name=systemd"}}
	v1 := Mounts{
		named,
		{Version: 1, ID: 2, Controllers: []string{"cpu", "cpuacct"}},
		{Version: 1, ID: 3, Controllers: []string{"blkio"}},
	}
	hybrid := append(slices.Clone(v1), &Mount{Version: 2})
	for _, c := range []struct {
		mounts                Mounts
		asked, found, missing string
	}{
		{v2, "*", "unified", ""},
		{v2, "cpu cpuacct blkio devices cgroup", "unified", ""},
		{v2, "cpu pids cpux", "unified", "pids cpux"},
		{v1, "*", "cpu,cpuacct blkio", ""},
		{v1, "cpuacct io cpu name=systemd", "cpu,cpuacct blkio name=systemd", ""},
		{v1, "cgroup freezer", "", "cgroup freezer"},
		{hybrid, "*", "cpu,cpuacct blkio", ""},
		{hybrid, "cgroup cpuacct", "unified cpu,cpuacct", ""},
		{Mounts{named, {Version: 2}}, "*", "unified", ""},
		{nil, "*", "", "*"},
	} {
		found, missing := c.mounts.For(strings.Fields(c.asked))
		var names []string
		for _, m := range found {
			names = append(names, m.Name())
		}
		if strings.Join(names, " ") != c.found || strings.Join(missing, " ") != c.missing {
			t.Errorf("For(%s) = %q, %q; want %q, %q", c.asked, names, missing, c.found, c.missing)
		}
	}
}

func TestPathStaysInTheMount(t *testing.T) {
	if got := (&Mount{Dir: "/cg/cpu"}).Path("../../etc"); got != "/cg/cpu/etc" {
		t.Errorf("Path = %s", got)
	}
}

func TestMoveDoesNotAllocate(t *testing.T) {
	closed := &Procs{fd: -1}
	if allocations := testing.AllocsPerRun(10, func() { _ = closed.Move(4194303) }); allocations != 0 {
		t.Errorf("Move allocates %v times", allocations)
	}
}
