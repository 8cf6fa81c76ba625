package main

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// suite is the guest tests of one package.
type suite struct {
	dir   string
	tests []test
}

// test is a test function, with the //guest: lines above it.
type test struct {
	name     string
	machines []string
	// only keeps it off the machines that its name would pick.
	only bool
	// tiers has the machines on which it runs in another tier than the wide one.
	tiers map[string]tier
	// shares is for those that use the guest's shared daemon.
	shares bool
	// needs are things that are slow to get.
	needs []string
}

func needs(suites []suite, what string) bool {
	return slices.ContainsFunc(suites, func(s suite) bool {
		return slices.ContainsFunc(s.tests, func(t test) bool { return slices.Contains(t.needs, what) })
	})
}

var testFunction = regexp.MustCompile(`(?m)^((?://guest:.*\n)*)func (Test\w+)\(\w+ \*testing\.T\)`)

func parseTest(name, directives string) (test, error) {
	t := test{name: name, tiers: map[string]tier{}}
	for line := range strings.Lines(directives) {
		verb, rest, _ := strings.Cut(strings.TrimSpace(strings.TrimPrefix(line, "//guest:")), " ")
		switch {
		case verb == "also", verb == "only":
			t.machines, t.only = strings.Fields(rest), verb == "only"
		case (tier(verb) == quick || tier(verb) == soak) && rest != "":
			for machine := range strings.FieldsSeq(rest) {
				t.tiers[machine] = tier(verb)
			}
		case verb == "shares" && rest == "":
			t.shares = true
		case verb == "needs" && slices.Contains([]string{"packages", "release", "libcgroup3", "kubernetes"}, rest):
			t.needs = append(t.needs, rest)
		default:
			return t, fmt.Errorf("%s: %q means nothing", name, line)
		}
	}
	if _, err := chooseMachines(slices.AppendSeq(slices.Clone(t.machines), maps.Keys(t.tiers))); err != nil {
		return t, fmt.Errorf("%s: %w", name, err)
	}
	return t, nil
}

func findSuites(dirs []string, tag string, wanted *regexp.Regexp) ([]suite, error) {
	if len(dirs) == 0 {
		dirs = []string{"."}
	}
	var suites []suite
	visit := func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_"+tag+"_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		for _, found := range testFunction.FindAllStringSubmatch(string(text), -1) {
			t, err := parseTest(found[2], found[1])
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			if !wanted.MatchString(t.name) {
				continue
			}
			i := slices.IndexFunc(suites, func(s suite) bool { return s.dir == filepath.Dir(path) })
			if i < 0 {
				i, suites = len(suites), append(suites, suite{dir: filepath.Dir(path)})
			}
			suites[i].tests = append(suites[i].tests, t)
		}
		return err
	}
	for _, dir := range dirs {
		if err := filepath.WalkDir(dir, visit); err != nil {
			return nil, err
		}
	}
	return suites, nil
}

func (s *session) suitesOn(m machine) (suites []suite) {
	for _, all := range s.suites {
		if tests := slices.DeleteFunc(slices.Clone(all.tests), func(t test) bool { return !m.runs(t, s.tier) }); len(tests) > 0 {
			suites = append(suites, suite{all.dir, tests})
		}
	}
	return suites
}
