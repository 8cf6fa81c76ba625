package api

import (
	"context"
	"slices"
	"time"

	"corral/internal/nss"
	"corral/rules/rctl"
)

// Limit is an rctl rule that covers the process.
type Limit struct {
	Rule string `json:"rule"`
	// Source is file:line, or "" for a rule added with `rctl -a`.
	Source string `json:"source,omitempty"`
	Amount uint64 `json:"amount"`
	// Holder is whose Usage counts. Both are left out for a rule that is not in force.
	Holder string    `json:"holder,omitempty"`
	Usage  *float64  `json:"usage,omitempty"`
	Until  time.Time `json:"until,omitzero"`
}

// FileLimits returns the files' rules for the process, its user and its classes. Which jails it is
// in only a daemon knows.
func FileLimits(ctx context.Context, fromFiles []rctl.FileRule, report Report, cache *nss.Cache) []Limit {
	groups, _ := cache.GroupsOf(ctx, report.RealUID)
	covers := func(subject rctl.Subject) bool {
		switch {
		case subject.Kind == rctl.Process:
			return int(subject.ID) == report.PID
		case subject.Kind == rctl.User:
			return subject.ID == report.RealUID
		case subject.Kind != rctl.LoginClass:
			return false
		case subject.Name == rctl.DefaultClass || report.RealUID == 0:
			return report.RealUID != 0
		}
		if first, last, isRange := subject.UIDs(); isRange {
			return first <= report.RealUID && report.RealUID <= last
		}
		gid, err := cache.GroupID(ctx, subject.Name)
		return err == nil && slices.Contains(groups, gid)
	}
	covering := slices.DeleteFunc(slices.Clone(fromFiles), func(r rctl.FileRule) bool { return !covers(r.Rule.Subject) })
	limits := []Limit{}
	for _, rule := range covering {
		lifts := func(other rctl.FileRule) bool {
			return other.Rule.Action == rctl.Exempt && other.Rule.Resource == rule.Rule.Resource && other.Rule.Subject != rule.Rule.Subject
		}
		if rule.Rule.Subject.Kind != rctl.LoginClass || rule.Rule.Action == rctl.Exempt || !slices.ContainsFunc(covering, lifts) {
			limits = append(limits, Limit{Rule: rule.Text, Source: rule.Position.FileLine(), Amount: rule.Rule.Amount})
		}
	}
	return limits
}
