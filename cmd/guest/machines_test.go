package main

import (
	"regexp"
	"slices"
	"testing"
)

func TestEveryRunIsInOneTier(t *testing.T) {
	for _, c := range []struct {
		name, directives  string
		quick, wide, soak []string
	}{
		{"TestAnything", "", nil, []string{"v2", "v1"}, nil},
		{"TestAnything", "//guest:quick v2\n//guest:also arm64\n", []string{"v2"}, []string{"v1", "arm64"}, nil},
		{"TestAnything", "//guest:quick systemd\n//guest:only counted\n", []string{"systemd"}, []string{"counted"}, nil},
		{"TestServerAnything", "//guest:also trixie\n//guest:soak server\n", nil, []string{"trixie"}, []string{"server"}},
	} {
		parsed, err := parseTest(c.name, c.directives)
		if err != nil {
			t.Fatal(err)
		}
		in := func(part tier) (names []string) {
			for _, m := range machines {
				if m.runs(parsed, part) {
					names = append(names, m.name)
				}
			}
			return names
		}
		if !slices.Equal(in(quick), c.quick) || !slices.Equal(in(wide), c.wide) || !slices.Equal(in(soak), c.soak) ||
			len(in(allTiers)) != len(c.quick)+len(c.wide)+len(c.soak) {
			t.Errorf("%+v: quick on %v, wide on %v, soak on %v", c, in(quick), in(wide), in(soak))
		}
	}
}

func TestEveryTestRunsInAnotherTierThanSoak(t *testing.T) {
	suites, err := findSuites([]string{"../.."}, "guest", regexp.MustCompile(""))
	if err != nil || len(suites) == 0 {
		t.Fatal(suites, err)
	}
	for _, suite := range suites {
		for _, test := range suite.tests {
			if !slices.ContainsFunc(machines, func(m machine) bool { return m.runs(test, quick) || m.runs(test, wide) }) {
				t.Errorf("%s runs only in the soak tier", test.name)
			}
		}
	}
}
