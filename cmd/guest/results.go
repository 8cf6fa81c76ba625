package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
)

const suiteHeading = "=== package "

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
		p.dir = strings.TrimPrefix(result, suiteHeading)
	case strings.HasPrefix(line, "--- PASS"):
		p.passed, p.said = p.passed+1, nil
	case strings.HasPrefix(line, "--- FAIL"), strings.HasPrefix(result, "--- SKIP"):
		p.failed = append(p.failed, strings.Join(append([]string{p.machine + ": " + result}, slices.Concat(p.said...)...), "\n    "))
		p.said = nil
	case !strings.HasPrefix(result, "--- ") && !strings.HasPrefix(result, "=== "):
		p.remember(fmt.Sprintf("%.400s", result))
	}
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
