package api

import (
	"fmt"
	"strings"
	"time"

	"corral/accounting"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// tellUser posts what a rule did to a process on its user's terminals.
func (l *Limits) tellUser(match accounting.Match) {
	rule := match.Rule
	if l.board == nil || match.DryRun || !rule.Action.Binds() {
		return
	}
	what := "was refused"
	switch _, signals := rule.Action.Signal(); {
	case signals:
		what = "was sent " + strings.ToUpper(rule.Action.String())
	case rule.Action == rctl.Throttle, rule.Resource == rctl.PCPU:
		what = "is slowed"
	case rule.Resource == rctl.MemoryUse && !match.Refused:
		what = "is held back"
	}
	if rule.Subject.Kind == rctl.Process {
		// The clones of a process rule are one rule to a reader.
		rule.Subject.ID = 0
	}
	standing := Standing{Listed: accounting.Listed{Rule: rule, Until: l.EndOf(rule)}, Usage: match.Usage, Amount: rule.Amount}
	l.post(match.RUID, standing, fmt.Sprintf("%s (pid %d) %s", eventlog.Quote(match.Comm), match.PID, what))
}

// announce tells users of rules that were put on them for a while, whether or not those bind yet.
func (l *Limits) announce(rules []rctl.Rule) {
	for _, rule := range rules {
		if l.board == nil || l.options.Engine.DryRun || rule.Subject.Kind != rctl.User || !rule.Action.Binds() {
			continue
		}
		applied, _ := l.ApplicableTo(rule.Subject)
		for _, standing := range l.describe(applied) {
			if standing.Rule == rule {
				l.post(rule.Subject.ID, standing, "you have a new limit")
			}
		}
	}
}

func (l *Limits) post(uid uint32, standing Standing, what string) {
	// A rule that is added again with a new end is news.
	topic := fmt.Sprint(standing.Rule, standing.Until.Unix())
	l.board.Post(uid, topic, fmt.Sprintf("corral %s: %s: %s", time.Now().Format("15:04"), what, standing.Sentence()))
}

// Sentence says to a user how much of a limit is used, and how long that limit lasts.
func (s Standing) Sentence() string {
	whose := map[rctl.Kind]string{rctl.Process: "one process", rctl.User: "you", rctl.LoginClass: "your group", rctl.Jail: "this jail"}[s.Rule.Per]
	end := "with no end set"
	if !s.Until.IsZero() {
		end = "until " + DescribeEnd(s.Until)
	}
	return fmt.Sprintf("%s is at %s, and the limit for %s is %s, %s.",
		s.Rule.Resource, describeAmount(s.Rule.Resource, uint64(s.Usage)), whose, describeAmount(s.Rule.Resource, s.Amount), end)
}

func describeAmount(resource rctl.Resource, amount uint64) string {
	switch resource.Unit() {
	case rctl.Bytes:
		return rctl.Humanize(amount)
	case rctl.BytesPerSecond:
		return rctl.Humanize(amount) + "/s"
	case rctl.OperationsPerSecond:
		return fmt.Sprintf("%d/s", amount)
	case rctl.Percent:
		return fmt.Sprintf("%d%%", amount)
	case rctl.Seconds:
		return fmt.Sprintf("%d s", amount)
	}
	return fmt.Sprint(amount)
}

// DescribeEnd gives a local time, with the date unless that is today's.
func DescribeEnd(until time.Time) string {
	if until = until.Local(); until.Format(time.DateOnly) == time.Now().Format(time.DateOnly) {
		return until.Format(time.TimeOnly)
	}
	return until.Format(time.DateTime)
}
