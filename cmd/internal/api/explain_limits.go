package api

import (
	"context"
	"slices"
	"time"

	"corral/accounting/plan"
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
	// HeldBy is what enforces a rule in force.
	HeldBy string `json:"held_by,omitempty"`
}

// FileLimits returns the files' rules for the process, its user and its classes. Which jails it is
// in only a daemon knows.
func FileLimits(ctx context.Context, fromFiles []rctl.FileRule, report Report, cache *nss.Cache) []Limit {
	var rules plan.Rules
	host := plan.Host{GIDs: map[string]uint32{}}
	for _, r := range fromFiles {
		if r.Rule.Subject.Kind == rctl.User || r.Rule.Subject.Kind == rctl.LoginClass {
			rules.List = append(rules.List, r.Rule)
		}
	}
	for _, name := range plan.GroupNames(rules.List) {
		if gid, err := cache.GroupID(ctx, name); err == nil {
			host.GIDs[name] = gid
		}
	}
	groups, _ := cache.GroupsOf(ctx, report.RealUID)
	covers, limits := plan.Build(rules, &host).CoversOfUser(report.RealUID, groups), []Limit{}
	for _, r := range fromFiles {
		isOwn := r.Rule.Subject == rctl.Subject{Kind: rctl.Process, ID: uint32(report.PID)}
		if isOwn || slices.ContainsFunc(covers, func(c plan.Cover) bool { return c.Rule == r.Rule }) {
			limits = append(limits, Limit{Rule: r.Text, Source: r.Position.FileLine(), Amount: r.Rule.Amount})
		}
	}
	return limits
}
