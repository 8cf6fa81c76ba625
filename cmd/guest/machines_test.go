package main

import (
	"slices"
	"testing"
)

func TestEveryTestRunsOnceOnEachOfItsMachines(t *testing.T) {
	for _, c := range []struct {
		on       []string
		scenario bool
		want     []string
	}{
		{[]string{"usual"}, false, []string{"v1", "v2"}},
		{[]string{"usual"}, true, nil},
		{[]string{"wide"}, false, []string{"arm64"}},
		{[]string{"wide"}, true, []string{"arm64", "v1", "v2"}},
		{[]string{"usual", "wide"}, true, []string{"v1", "v2", "arm64"}},
		{[]string{"v2"}, true, []string{"v2"}},
	} {
		chosen, err := chooseMachines(c.on)
		var got []string
		for _, m := range chosen {
			if m.runs(test{name: "TestAnything", machines: []string{"arm64"}, scenario: c.scenario}) {
				got = append(got, m.name)
			}
		}
		if err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %v, %v", c, got, err)
		}
	}
}
