package main

import (
	"fmt"
	"path/filepath"
	"strings"

	"corral/internal/guest/job"
)

// testScript returns "" if the guest has nothing left to run. The tests that share a daemon come
// first, whatever their package, so that it is gone before any other loads programs of its own.
func (s *session) testScript(g guest, finished map[string]bool) string {
	sharing, others := s.testCommands(g, finished, true), s.testCommands(g, finished, false)
	if sharing != "" {
		sharing = fmt.Sprintf("export %s=1\n%sunset %[1]s; corral unload --state-dir %[3]s/state --pin-dir %s || echo '%s'\n",
			job.SharingVariable, sharing, job.SharedDir, job.SharedPinDir, failedExit)
	}
	return sharing + others
}

func (s *session) testCommands(g guest, finished map[string]bool, shares bool) string {
	_, subtests, _ := strings.Cut(s.run, "/")
	var script strings.Builder
	for _, suite := range g.suites {
		var names []string
		for _, t := range suite.tests {
			if t.shares == shares && !finished[suite.dir+" "+t.name] {
				names = append(names, t.name)
			}
		}
		if len(names) > 0 {
			binary := filepath.Join(s.builtFor(g.target()), filepath.Base(suite.dir)+".test")
			fmt.Fprintf(&script, "echo %q; (cd %q && %q -test.v -test.count %d -test.timeout %v -test.run '^(%s)$/%s') || echo '%s'\n",
				suiteHeading+suite.dir, suite.dir, binary, s.count, s.timeout*3/4, strings.Join(names, "|"), subtests, failedExit)
		}
	}
	return script.String()
}
