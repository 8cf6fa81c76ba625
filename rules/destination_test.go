package rules

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func destination(t testing.TB, text string) Destination {
	set, ds := parse("* * " + text)
	if len(ds) > 0 {
		t.Fatal(ds)
	}
	return set[0].Targets[0].Destination
}

func TestExpand(t *testing.T) {
	all := destination(t, `/x/%u-%U/%g-%G/%p-%P/\%u/`)
	if got := all.Expand(Values{1, 2, 3, "j.doe", "staff", "make"}); got != "x/j.doe-1/staff-2/make-3/%u" {
		t.Error(got)
	}
	if got := all.Expand(Values{UID: 1, GID: 2, PID: 3}); got != "x/1-1/2-2/3-3/%u" {
		t.Error(got)
	}
	for name, want := range map[string]string{
		"..": "_..", ".": "_.", "a/b": "a_b", "../x": ".._x", "tasks": "_tasks", "cgroup.procs": "_cgroup.procs",
		"lxc.payload.a": "_lxc.payload.a", "memory.max": "_memory.max", "irq.pressure": "_irq.pressure", "corral.pause": "_corral.pause", "a\nb\xff": "a_b_",
		"cpu": "cpu", "job.sh": "job.sh", strings.Repeat("x", 300): strings.Repeat("x", MaxProgramValueBytes),
	} {
		if got := destination(t, "%p").Expand(Values{Program: name}); got != want {
			t.Errorf("%q gave %q, want %q", name, got, want)
		}
	}
}

func FuzzExpand(f *testing.F) {
	f.Add("cgroup", ".procs")
	f.Add(".", ".")
	joined := destination(f, "top/%u%p/%u")
	f.Fuzz(func(t *testing.T, user, program string) {
		levels := strings.Split(joined.Expand(Values{User: user, Program: program}), "/")
		unsafe := func(level string) bool {
			return slices.Contains([]string{"", ".", "..", "tasks"}, level) || strings.HasPrefix(level, "cgroup.") ||
				len(level) > 255 || !utf8.ValidString(level) || strings.ContainsAny(level, "\n\x00")
		}
		if len(levels) != 3 || slices.ContainsFunc(levels, unsafe) {
			t.Errorf("%q", levels)
		}
	})
}

func TestNoExpansionIsNamedLikeAContainer(t *testing.T) {
	digits := strings.Repeat("c0ffee42", 8)
	for _, name := range []string{digits, "docker-" + digits + ".scope"} {
		if got := safeName(name); got != name[:16]+"_"+name[16:] {
			t.Errorf("%s becomes %s", name, got)
		}
	}
}
