package main

import (
	"errors"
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
	tests []string
}

func (s suite) binary(work string) string {
	return filepath.Join(work, strings.ReplaceAll(s.dir, "/", "-")+".test")
}

var testFunction = regexp.MustCompile(`(?m)^func (Test\w+)\(\w+ \*testing\.T\)`)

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
			if !wanted.MatchString(found[1]) {
				continue
			}
			i := slices.IndexFunc(suites, func(s suite) bool { return s.dir == filepath.Dir(path) })
			if i < 0 {
				i, suites = len(suites), append(suites, suite{dir: filepath.Dir(path)})
			}
			suites[i].tests = append(suites[i].tests, found[1])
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

const suiteHeading = "=== package "

// testScript returns "" if the configuration has nothing to run.
func testScript(work string, suites []suite, c configuration, o options, finished map[string]bool) string {
	_, subtests, _ := strings.Cut(o.run, "/")
	var script strings.Builder
	for _, s := range suites {
		tests := slices.DeleteFunc(slices.Clone(s.tests), func(test string) bool { return !c.runs(test) || finished[s.dir+" "+test] })
		if len(tests) > 0 {
			fmt.Fprintf(&script, "echo %q; (cd %q && %q -test.v -test.timeout %v -test.run '^(%s)$/%s') || failed=1\n",
				suiteHeading+s.dir, s.dir, s.binary(work), o.timeout*3/4, strings.Join(tests, "|"), subtests)
		}
	}
	if script.Len() == 0 {
		return ""
	}
	return script.String() + "exit ${failed:-0}\n"
}

// tally counts results. A skip is a failure: it would hide a test that cannot run.
type tally struct {
	passed int
	failed []string
	// finished has "DIR TEST" for each result in the present configuration.
	finished map[string]bool
	dir      string
}

func (t *tally) see(c configuration, line string) {
	if words := strings.Fields(line); strings.HasPrefix(line, "--- ") && len(words) > 2 {
		t.finished[t.dir+" "+words[2]] = true
	}
	switch result := strings.TrimSpace(line); {
	case strings.HasPrefix(line, suiteHeading):
		t.dir = strings.TrimPrefix(result, suiteHeading)
	case strings.HasPrefix(line, "--- PASS"):
		t.passed++
	case strings.HasPrefix(line, "--- FAIL"), strings.HasPrefix(result, "--- SKIP"):
		t.failed = append(t.failed, fmt.Sprintf("%s: %s", c.layout, result))
	}
}

func (t *tally) report() error {
	fmt.Printf("guest: %d passed, %d failed\n", t.passed, len(t.failed))
	if len(t.failed) > 0 {
		return errors.New(strings.Join(t.failed, "\n"))
	}
	if t.passed == 0 {
		return errors.New("no test ran")
	}
	return nil
}
