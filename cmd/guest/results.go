package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// The guest's script prints these before a test binary, and after one that fails.
const suiteHeading, failedExit = "=== package ", "=== it exited with a failure"

// tally counts results. A skip is a failure: it would hide a test that cannot run.
type tally struct {
	mu     sync.Mutex
	passed int
	failed []string
}

// progress reads the output of one machine.
type progress struct {
	*tally
	machine, dir string
	// finished has "DIR TEST" for each result.
	finished map[string]bool
	// said is the last messages of the running test, each as its first lines.
	said [][]string
	// explained is whether a test of this package has failed.
	explained bool
}

// The report repeats this much of a failed test's output: a long log may be kept only by its end.
const messagesRepeated, linesOfAMessage = 4, 6

var messageStart = regexp.MustCompile(`^\w+\.go:\d+: `)

func (t *tally) follow(machine string) *progress {
	return &progress{tally: t, machine: machine, finished: map[string]bool{}}
}

func (p *progress) see(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if words := strings.Fields(line); strings.HasPrefix(line, "--- ") && len(words) > 2 {
		p.finished[p.dir+" "+words[2]] = true
	}
	switch result := strings.TrimSpace(line); {
	case strings.HasPrefix(line, suiteHeading):
		p.dir, p.explained = strings.TrimPrefix(result, suiteHeading), false
	case strings.HasSuffix(result, failedExit):
		if !p.explained {
			p.fail(p.dir + " failed outside its tests")
		}
	case strings.HasPrefix(line, "--- PASS"):
		p.passed, p.said = p.passed+1, nil
	case strings.HasPrefix(line, "--- FAIL"), strings.HasPrefix(result, "--- SKIP"):
		p.fail(result)
	case !strings.HasPrefix(result, "--- ") && !strings.HasPrefix(result, "=== "):
		p.remember(fmt.Sprintf("%.400s", result))
	}
}

func (p *progress) fail(what string) {
	p.failed = append(p.failed, strings.Join(append([]string{p.machine + ": " + what}, slices.Concat(p.said...)...), "\n    "))
	p.said, p.explained = nil, true
}

func (p *progress) remember(line string) {
	if len(p.said) == 0 || messageStart.MatchString(line) {
		p.said = append(p.said[max(0, len(p.said)-messagesRepeated+1):], nil)
	}
	if last := &p.said[len(p.said)-1]; len(*last) < linesOfAMessage {
		*last = append(*last, line)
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
