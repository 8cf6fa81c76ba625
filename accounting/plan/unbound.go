package plan

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// Unbound is a rule that holds nobody, or not all whom it names.
type Unbound struct {
	Rule   string `json:"rule"`
	Reason string `json:"reason"`
}

// The reasons for a subject that is not there.
const (
	NoSuchJail  = "no cgroup, unit or container has that name"
	NoSuchGroup = "no group has that name"
)

// Unbound lists them in the order of the rules. That a dry run enforces nothing is left out.
func (p *Plan) Unbound() (all []Unbound) {
	crowded := p.crowdedOut()
	for _, rule := range p.List {
		subjects, reason := p.Subjects[rule.Subject], ""
		if len(subjects) == 0 {
			reason = p.whyAbsent(rule.Subject)
		} else if uid, isOut := crowded[subjects[0].Id]; isOut && rule.Subject.Kind == rctl.LoginClass {
			reason = fmt.Sprintf("uid %d is in more than %d classes that have rules", uid, MaxClasses-1)
		}
		for _, subject := range subjects {
			limits := p.Limits[KeyOf(subject, rule.Resource)]
			place := slices.IndexFunc(limits, func(l Limit) bool { return l.Rule == p.IDs[rule] })
			if why := p.EnforcerOf(Cover{rule, subject, place >= MaxLimits}, "").Reason; why != "" && why != isDryRun {
				reason = why
			}
			if rule.Action == rctl.Exempt && rule.Subject.Kind == rctl.Jail {
				reason = cmp.Or(reason, p.whyNotExempt(rule, p.Paths[subject.Id]))
			}
		}
		if reason != "" && !p.Inherited {
			all = append(all, Unbound{rule.String(), reason})
		}
	}
	return all
}

func (p *Plan) whyAbsent(subject rctl.Subject) string {
	if subject.Kind == rctl.Jail {
		return p.WhyNoJail(subject.Name)
	}
	return NoSuchGroup
}

// RulesAwaiting returns those that will cover a jail which is not there yet. A unit is taken to be a system service.
func (p *Plan) RulesAwaiting(name string) []rctl.Rule {
	cgroups := []string{path.Join("/", name)}
	if !strings.Contains(name, "/") {
		if !unitName.MatchString(name) {
			name += ".service"
		}
		cgroups = append(cgroups, "/system.slice/"+name)
	}
	for _, cgroup := range cgroups {
		cgroups = append(cgroups, cgroupfs.AncestorsOf(cgroup)...)
	}
	return slices.DeleteFunc(slices.Clone(p.List), func(rule rctl.Rule) bool {
		return rule.Subject.Kind != rctl.Jail || !slices.ContainsFunc(cgroups, func(cgroup string) bool { return p.matches(rule.Subject.Name, cgroup) })
	})
}
