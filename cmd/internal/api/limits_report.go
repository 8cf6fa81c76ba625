package api

import (
	"context"
	"time"

	"corral/accounting"
	"corral/accounting/action"
	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// report turns a match into an event, and carries out the actions that only tell someone.
func (l *Limits) report(match accounting.Match) {
	crossing := action.Crossing{
		Rule: match.Rule, PID: uint32(match.PID), RUID: match.RUID, EUID: match.EUID,
		Command: match.Comm, Jail: match.Jail, Usage: uint64(match.Usage), Count: match.Count, DryRun: match.DryRun,
	}
	event := eventlog.Event{
		Time: time.Now(), Kind: eventlog.Match, PID: crossing.PID, UID: match.RUID, Command: match.Comm,
		Rule: match.Rule.String(), Action: match.Rule.Action.String(), Jail: match.Jail, Count: match.Count, DryRun: match.DryRun,
	}
	switch match.Rule.Action {
	case rctl.Deny:
		event.Kind = eventlog.Denial
	case rctl.Devctl:
		event.Notice = crossing.Notice()
		if l.hook != nil && !match.DryRun {
			l.hook.Report(crossing)
		}
	}
	l.options.Bus.Publish(event)

	l.tellUser(match)

	// Whatever a rule has done to a process leaves a trace, even if nobody follows the events.
	if match.Rule.Action != rctl.Devctl || match.DryRun {
		l.ruleLog.Report(crossing)
	}
}

// userName does not wait long, since the log has other lines to write.
func (l *Limits) userName(uid uint32) string {
	const patience = 100 * time.Millisecond
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	name, _ := l.options.Accounts.UserName(ctx, uid)
	return name
}
