package main

import (
	"strings"
	"testing"
)

func TestALongMessageHidesNoCauseFromTheReport(t *testing.T) {
	var results tally
	p := results.follow("server")
	output := "=== RUN   TestOne\n    one_test.go:1: of no interest\n--- PASS: TestOne (0.00s)\n" +
		"    two_test.go:7: the cause\n    two_test.go:9: the journal\n" + strings.Repeat("        and more\n", 60) + "--- FAIL: TestTwo (0.00s)\n"
	for line := range strings.Lines(output) {
		p.see(line)
	}
	want := "server: --- FAIL: TestTwo (0.00s)\n    two_test.go:7: the cause\n    two_test.go:9: the journal" + strings.Repeat("\n    and more", linesOfAMessage-1)
	if err := results.report(); err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestACrashOfATestBinaryFailsTheRun(t *testing.T) {
	var results tally
	p := results.follow("v2")
	for _, line := range []string{suiteHeading + "loader", "--- PASS: TestOne (0.00s)", "fatal error: deadlock", failedExit} {
		p.see(line)
	}
	if err := results.report(); err == nil || err.Error() != "v2: loader failed outside its tests\n    fatal error: deadlock" {
		t.Errorf("got %v", err)
	}
}
