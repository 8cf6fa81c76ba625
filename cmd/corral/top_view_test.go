package main

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"corral/accounting"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/cmd/internal/api"
	"corral/rules/rctl"
)

func overviewOf(jails ...string) (overview api.Overview) {
	for _, name := range jails {
		jail := rctl.Subject{Kind: rctl.Jail, Name: name}
		rule := rctl.Rule{Subject: jail, Resource: rctl.MemoryUse, Action: rctl.Deny, Amount: 100 << 20, Per: rctl.Jail}
		overview.Limits = append(overview.Limits, accounting.RuleUsage{Listed: ruledb.Listed{Rule: rule}, Subject: jail, Usage: 85 << 20, Amount: rule.Amount})
		overview.Subjects = append(overview.Subjects, accounting.SubjectUsage{Subject: jail, Usage: usage.Usage{rctl.MemoryUse: 85 << 20, rctl.PCPU: 12.5}})
	}
	return overview
}

func TestTopAt80Columns(t *testing.T) {
	got := strings.Join(topView{width: 80, height: 24}.lines(overviewOf("system.slice/docker-0123456789abcdef.scope", "x\x1b[2J")), "\n")
	const want = `Limits: 2, subjects: 2; q quits
SUBJECT                RESOURCE        ACTION     USED LIMIT              SHARE
jail:sy~89abcdef.scope memoryuse       deny        85M  100M [########  ]   85%
jail:"x\x1b[2J"        memoryuse       deny        85M  100M [########  ]   85%

SUBJECT                    %CPU  MEMORY   PROCS THREADS   FILES  READ/s WRITE/s
jail:sy~89abcdef.scope       12     85M       0       0       0       0       0
jail:"x\x1b[2J"              12     85M       0       0       0       0       0`
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestTopFitsAnyTerminal(t *testing.T) {
	var jails []string
	for i := range 100 {
		jails = append(jails, fmt.Sprint(strings.Repeat("é", i), i))
	}
	for _, view := range []topView{{width: 1, height: 1}, {width: 40, height: 4}, {width: 80, height: 24}, {width: 200, height: 60}} {
		lines := view.lines(overviewOf(jails...))
		for _, line := range lines {
			if len(lines) > view.height || utf8.RuneCountInString(line) >= view.width {
				t.Fatalf("%dx%d: %d lines, one of them %q", view.width, view.height, len(lines), line)
			}
		}
	}
}
