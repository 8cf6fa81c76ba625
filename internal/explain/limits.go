package explain

import (
	"context"
	"slices"

	"corral/internal/accounts"
	"corral/rules/rctl"
)

// Limit is an rctl rule that covers the process.
type Limit struct {
	Rule string `json:"rule"`
	// Source is file:line, or "" for a rule added with `rctl -a`.
	Source string `json:"source,omitempty"`
	Amount uint64 `json:"amount"`
	// Holder is whose Usage counts. Both are left out for a rule that is not in force.
	Holder string   `json:"holder,omitempty"`
	Usage  *float64 `json:"usage,omitempty"`
}

// FileLimits returns the files' rules for the process, its user and its classes. Which jails it is
// in only a daemon knows.
func FileLimits(ctx context.Context, fromFiles []rctl.FileRule, report Report, cache *accounts.Cache) []Limit {
	groups, _ := cache.GroupsOf(ctx, report.RealUID)
	covers := func(subject rctl.Subject) bool {
		switch {
		case subject.Kind == rctl.Process:
			return int(subject.ID) == report.PID
		case subject.Kind == rctl.User:
			return subject.ID == report.RealUID
		case subject.Kind != rctl.LoginClass:
			return false
		case subject.Name == "default":
			return report.RealUID != 0
		}
		gid, err := cache.GroupID(ctx, subject.Name)
		return err == nil && slices.Contains(groups, gid)
	}
	limits := []Limit{}
	for _, rule := range fromFiles {
		if covers(rule.Rule.Subject) {
			limits = append(limits, Limit{Rule: rule.Text, Source: rule.Position.FileLine(), Amount: rule.Rule.Amount})
		}
	}
	return limits
}
