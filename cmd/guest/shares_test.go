package main

import (
	"strings"
	"testing"
)

func TestMoreCoresShareOutThePackages(t *testing.T) {
	suites := []suite{{"a", make([]test, 2)}, {"b", make([]test, 9)}, {"c", make([]test, 4)}}
	guests := []guest{{machine: machine{name: "v2", general: true}, label: "v2", suites: suites}, {label: "races", suites: suites}}
	for cores, want := range map[int]string{
		1:  "v2:abc races:abc",
		3:  "v2:abc races:abc",
		4:  "v2.1:b v2.2:ca races:abc",
		64: "v2.1:b v2.2:c v2.3:a races:abc",
	} {
		var got []string
		for _, g := range spread(guests, cores) {
			dirs := ""
			for _, s := range g.suites {
				dirs += s.dir
			}
			got = append(got, g.label+":"+dirs)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("on %d cores: got %v, want %s", cores, got, want)
		}
	}
}
