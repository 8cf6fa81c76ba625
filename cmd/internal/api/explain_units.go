package api

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
	"corral/rules/source"
)

// Unit is a running systemd unit that a rule takes processes from, or has to leave them in.
type Unit struct {
	Name      string `json:"name"`
	Rule      string `json:"rule"`
	Processes int    `json:"processes"`
	// Loses is what the processes no longer have, unless Stays says why they are not moved.
	Loses []string `json:"loses,omitempty"`
	Stays string   `json:"stays,omitempty"`
	// WithSlice is the rule's line with that option, if it can have it and has not.
	WithSlice string `json:"with_slice,omitempty"`

	at source.Position
}

// heedUnits corrects the placement on the unified tree for what systemd needs.
func (e Explainer) heedUnits(ctx context.Context, running matcher.Running, rule *rules.Rule, uid uint32, p *Placement) {
	if e.Systemd.UsesSlice(rule) {
		groups, _ := e.Accounts.GroupsOf(ctx, uid)
		suits := systemd.SuitsSlice(p.Current, uid)
		if suits || rule.For != "" || systemd.SliceRuleFor(e.Bound, uid, groups) != nil {
			p.Wanted, p.Beneath = systemd.SliceCgroup(uid), true
		}
		if p.Misplaced() && (suits || running.RealUID != uid) {
			p.Stays = "a slice takes no process of root's, nor one whose real uid is another's"
			return
		}
	}
	at := systemd.Locate(p.Current)
	if !p.Misplaced() || !e.Systemd.InUnit(at) && !e.Systemd.UsesSlice(rule) {
		return
	}
	takes := func(pid int) bool {
		other, _ := matcher.Inspect(pid)
		return other.PID != 0 && e.Bound.Match(e.identify(ctx, other).Process) == rule
	}
	ask := e.Systemd.MayLeave
	if e.Keeper != nil {
		ask = e.Keeper.Predict
	}
	answer, _ := ask(ctx, systemd.Question{Place: at, Rule: rule, UID: running.UID, Takes: takes})
	if p.Stays = answer.Stays; answer.Bound != "" {
		p.Stays += "; the destination's limits go on " + answer.Bound
	}
}

// countUnit adds the process to the entry for its unit and rule, if it has both.
func (e Explainer) countUnit(ctx context.Context, found []Unit, report Report) []Unit {
	i := slices.IndexFunc(report.Placements, func(p Placement) bool { return p.Hierarchy == "unified" && p.Wanted != "" })
	if i < 0 {
		return found
	}
	p, rule := report.Placements[i], report.rule
	from := p.Current
	if p.Stays == "" && !p.Misplaced() {
		// The daemon may have moved it already.
		from = report.home
	}
	at := systemd.Locate(from)
	if !e.Systemd.InUnit(at) || p.Beneath && (systemd.SuitsSlice(from, report.UID) || report.RealUID != report.UID) {
		return found
	}
	i = slices.IndexFunc(found, func(u Unit) bool { return u.Name == at.Unit && u.at == rule.Position && u.Stays == p.Stays })
	if i < 0 {
		unit := Unit{Name: at.Unit, Rule: rule.FileLine(), Stays: p.Stays, at: rule.Position}
		if p.Stays == "" {
			unit.Loses = e.Systemd.Losses(ctx, at, rule)
		}
		i, found = len(found), append(found, unit)
		found[i].WithSlice = e.withSlice(rule)
	}
	found[i].Processes++
	return found
}

func (e Explainer) withSlice(rule *rules.Rule) string {
	if !e.Systemd.HasSlices() {
		return ""
	}
	return rule.WithSlice()
}

// Notes says what the rules do to running units, and which would be better with the slice option.
func (e Explainer) Notes(found []Unit) (ds source.Diagnostics) {
	for _, u := range found {
		if u.Stays != "" {
			ds.Notef(u.at, "this rule leaves %s in %s: %s", processes(u.Processes), u.Name, u.Stays)
		} else {
			ds.Notef(u.at, "this rule takes %s from %s; they lose %s", processes(u.Processes), u.Name, strings.Join(u.Loses, ", "))
		}
	}
	for _, rule := range e.Rules {
		if line := e.withSlice(rule); line != "" {
			ds.Notef(rule.Position, "to limit users in their own systemd slice, and take them from no session, write: %s", line)
		}
	}
	ds.Sort()
	return ds
}

func processes(count int) string {
	if count == 1 {
		return "1 process"
	}
	return fmt.Sprint(count, " processes")
}
