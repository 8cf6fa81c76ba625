package plan

import (
	"cmp"
	"maps"
	"math"
	"reflect"
	"slices"

	"corral/loader/cgroupfs"
	"corral/rules"
	"corral/rules/rctl"
)

// isBudget reports whether a rule gives users cgroups of their own. Root has none, since logins start from its processes.
func isBudget(rule rctl.Rule) bool {
	onUsers := rule.Subject.Kind == rctl.LoginClass || rule.Subject.Kind == rctl.User && rule.Subject.ID != 0
	return onUsers && (rule.Per == rctl.User || rule.IsOnOwnTotal()) && rule.Action.Binds() && !rule.Suspends() &&
		(rule.Resource.IsRate() || rule.Resource.Is(rctl.Paged))
}

// BudgetsOf returns the totals that a user with those groups needs cgroups for, each with what controllers are to hold.
// It is for one of their cgroups, or with "" for any.
func (p *Plan) BudgetsOf(uid uint32, groups []uint32, cgroup string) map[Subject]CgroupLimits {
	budgets := map[Subject]CgroupLimits{}
	for _, c := range p.CoversOfUser(uid, groups) {
		if !isBudget(c.Rule) || p.LiftsIn(c.Rule, cgroup) {
			continue
		}
		if budgets[c.Subject] == nil {
			budgets[c.Subject] = CgroupLimits{}
		}
		if suitsController(c.Rule) {
			budgets[c.Subject].tighten(c.Rule.Resource, c.Rule.Amount)
		} else if c.Rule.IsOnSharedPages() {
			budgets[c.Subject].tighten(c.Rule.Resource, OnlyCounted)
		}
	}
	return budgets
}

// ChangesBudgets reports whether BudgetsOf may differ from the old plan's.
func (p *Plan) ChangesBudgets(old *Plan) bool {
	return p.AnyNotIn(old, isBudget) || old.AnyNotIn(p, isBudget) ||
		p.Any(isBudget) && (!maps.Equal(p.Classes, old.Classes) || !maps.Equal(p.Exemptions, old.Exemptions) || !reflect.DeepEqual(p.exemptJails, old.exemptJails))
}

// Placing is all in a plan that says which processes belong in their user's cgroups.
type Placing struct {
	// Users are those who have a budget, as placement rules name them.
	Users []rules.Limited
	// Exceptions has the other rules that keep a process where it is, without their amounts.
	Exceptions map[rctl.Rule]bool
}

// Placing changes less often than the plan.
func (p *Plan) Placing() (placing Placing) {
	users := map[rules.Limited]bool{}
	placing.Exceptions = map[rctl.Rule]bool{}
	for _, rule := range p.List {
		if rule.Action == rctl.Exempt || bindsJail(rule) {
			placing.Exceptions[rule.Slot()] = true
		}
		for _, subject := range p.Subjects[rule.Subject] {
			if isBudget(rule) {
				users[limitedBy(rule.Subject, subject.Id)] = true
			}
		}
	}
	placing.Users = slices.SortedFunc(maps.Keys(users), func(a, b rules.Limited) int { return cmp.Compare(a.Subject, b.Subject) })
	return placing
}

func limitedBy(subject rctl.Subject, id uint32) rules.Limited {
	limited := rules.Limited{Subject: subject.String(), Kind: rules.User, First: id, Last: id}
	if first, last, isRange := subject.UIDs(); isRange {
		limited.First, limited.Last = first, last
	} else if IsNamedClass(subject) {
		limited.Kind = rules.Group
	} else if subject.Kind == rctl.LoginClass {
		limited.First, limited.Last = 1, math.MaxUint32-1
	}
	return limited
}

func bindsJail(rule rctl.Rule) bool {
	return rule.Subject.Kind == rctl.Jail && (rule.Action.Binds() || rule.Action == rctl.Exempt)
}

// JailLeft returns the name of a jail whose rules a process would escape by a move between those cgroups, or "".
func (p *Plan) JailLeft(from, to string) string {
	left := slices.DeleteFunc(append(cgroupfs.AncestorsOf(from), from), func(cgroup string) bool { return cgroupfs.IsWithin(to, cgroup) })
	for _, rule := range p.List {
		if bindsJail(rule) && slices.ContainsFunc(left, func(cgroup string) bool { return p.matches(rule.Subject.Name, cgroup) }) {
			return rule.Subject.Name
		}
	}
	return ""
}
