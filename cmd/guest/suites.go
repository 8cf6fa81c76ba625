package main

import (
	"fmt"
	"io/fs"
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
	// scenario is for those that compare Corral with other software or with its manual, or play a whole story.
	scenario bool
	// needs are things that are slow to get.
	needs []string
}

func (s suite) needs(what string) bool {
	return slices.ContainsFunc(s.tests, func(t test) bool { return slices.Contains(t.needs, what) })
}

var testFunction = regexp.MustCompile(`(?m)^((?://guest:.*\n)*)func (Test\w+)\(\w+ \*testing\.T\)`)

func parseTest(name, directives string) (test, error) {
	t := test{name: name}
	for line := range strings.Lines(directives) {
		verb, rest, _ := strings.Cut(strings.TrimSpace(strings.TrimPrefix(line, "//guest:")), " ")
		switch {
		case verb == "also", verb == "only":
			t.machines, t.only = strings.Fields(rest), verb == "only"
		case verb == "scenario" && rest == "":
			t.scenario = true
		case verb == "needs" && slices.Contains([]string{"packages", "release", "libcgroup3"}, rest):
			t.needs = append(t.needs, rest)
		default:
			return t, fmt.Errorf("%s: %q means nothing", name, line)
		}
	}
	for _, wanted := range t.machines {
		if !slices.ContainsFunc(machines, func(m machine) bool { return m.name == wanted }) {
			return t, fmt.Errorf("%s: there is no machine %q", name, wanted)
		}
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
		if tests := slices.DeleteFunc(slices.Clone(all.tests), func(t test) bool { return !m.runs(t) }); len(tests) > 0 {
			suites = append(suites, suite{all.dir, tests})
		}
	}
	return suites
}

// testScript returns "" if the guest has nothing left to run.
func (s *session) testScript(g guest, finished map[string]bool) string {
	_, subtests, _ := strings.Cut(s.run, "/")
	var script strings.Builder
	for _, suite := range g.suites {
		var names []string
		for _, t := range suite.tests {
			if !finished[suite.dir+" "+t.name] {
				names = append(names, t.name)
			}
		}
		if len(names) > 0 {
			binary := filepath.Join(s.builtFor(g.arch()), filepath.Base(suite.dir)+".test")
			fmt.Fprintf(&script, "echo %q; (cd %q && %q -test.v -test.count %d -test.timeout %v -test.run '^(%s)$/%s') || failed=1\n",
				suiteHeading+suite.dir, suite.dir, binary, s.count, s.timeout*3/4, strings.Join(names, "|"), subtests)
		}
	}
	if script.Len() == 0 {
		return ""
	}
	return script.String() + "exit ${failed:-0}\n"
}
