package events

import (
	"fmt"
	"strings"
	"time"

	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// outcome is what became of the process.
func (e Event) outcome() string {
	switch _, signals := e.Rule.Action.Signal(); {
	case signals:
		return "was sent " + strings.ToUpper(e.Rule.Action.String())
	case e.Rule.Suspends():
		return "is suspended"
	case e.Rule.Resource.IsRate():
		return "is slowed"
	case e.Rule.Resource == rctl.MemoryUse && !e.Refused:
		return "is held back"
	}
	return "was refused"
}

// tellUser posts what a rule did to a process on its user's terminals.
func (r *Reporter) tellUser(event Event) {
	process := fmt.Sprintf("%s (pid %d)", eventlog.Quote(event.Command), event.PID)
	if event.Setting != "" {
		process = "a process"
	}
	// The clones of a process rule are one rule to a reader.
	r.Post(event.RUID, event.Rule.CloneFor(0), event.Usage, process+" "+event.outcome())
}

// Post writes a line about a rule that binds to a user's terminals, if users are told.
func (r *Reporter) Post(uid uint32, rule rctl.Rule, usage float64, what string) {
	if r.TellUsers && rule.Action.Binds() {
		// A rule that is added again with a new end is news.
		until := r.endOf(rule)
		r.board.Post(uid, fmt.Sprint(rule, until.Unix()), fmt.Sprintf("corral %s: %s: %s", time.Now().Format("15:04"), what, Sentence(rule, usage, until)))
	}
}

// Sentence says to a user how much of a limit is used, and how long that limit lasts.
func Sentence(rule rctl.Rule, usage float64, until time.Time) string {
	whose := map[rctl.Kind]string{rctl.Process: "one process", rctl.User: "you", rctl.LoginClass: "your group", rctl.Jail: "this jail"}[rule.Per]
	end := "with no end set"
	if !until.IsZero() {
		end = "until " + DescribeEnd(until)
	}
	return fmt.Sprintf("%s is at %s, and the limit for %s is %s, %s.", rule.Resource, rule.Resource.Describe(uint64(usage)), whose, rule.Resource.Describe(rule.Amount), end)
}

// DescribeEnd gives a local time, with the date unless that is today's.
func DescribeEnd(until time.Time) string {
	if until = until.Local(); until.Format(time.DateOnly) == time.Now().Format(time.DateOnly) {
		return until.Format(time.TimeOnly)
	}
	return until.Format(time.DateTime)
}
