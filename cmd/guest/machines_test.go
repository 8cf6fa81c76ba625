package main

import (
	"slices"
	"testing"
)

func TestEveryRunIsInOneTier(t *testing.T) {
	for _, c := range []struct {
		name, directives string
		quick, wide      []string
	}{
		{"TestAnything", "", nil, []string{"v1", "v2"}},
		{"TestAnything", "//guest:quick v2\n//guest:also arm64\n", []string{"v2"}, []string{"v1", "arm64"}},
		{"TestAnything", "//guest:quick systemd\n//guest:only counted\n", []string{"systemd"}, []string{"counted"}},
		{"TestServerAnything", "//guest:also trixie\n", nil, []string{"server", "trixie"}},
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
		if !slices.Equal(in(quick), c.quick) || !slices.Equal(in(wide), c.wide) || len(in(bothTiers)) != len(c.quick)+len(c.wide) {
			t.Errorf("%+v: quick on %v, wide on %v", c, in(quick), in(wide))
		}
	}
}
