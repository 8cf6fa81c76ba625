package api

import (
	"path"
	"slices"

	"corral/accounting"
	"corral/accounting/plan"
	"corral/accounting/ruledb"
	"corral/loader/cgroupfs"
	"corral/loader/systemd"
	"corral/rules/rctl"
)

// ceilingsOver returns the limits of cgconfig.conf that a process or a user has from a slice or a unit.
func (l *limits) ceilingsOver(subject rctl.Subject) []accounting.RuleUsage {
	switch subject.Kind {
	case rctl.User:
		return l.ceilings(subject.ID, func(c systemd.Ceiling) bool {
			return c.UID == subject.ID && (c.Rule.Subject == subject || cgroupfs.IsWithin(path.Dir(c.Cgroups[0]), systemd.SliceCgroup(c.UID)))
		})
	case rctl.Process:
		own, _ := cgroupfs.CgroupsOf(int(subject.ID))
		return l.ceilings(0, func(c systemd.Ceiling) bool {
			return slices.ContainsFunc(c.Cgroups, func(cgroup string) bool { return cgroupfs.IsWithin(own[0], cgroup) })
		})
	}
	return nil
}

func (l *limits) ceilings(uid uint32, wanted func(systemd.Ceiling) bool) (usages []accounting.RuleUsage) {
	for _, c := range l.units.Ceilings(uid, wanted) {
		usages = append(usages, accounting.RuleUsage{
			Listed: ruledb.Listed{Rule: c.Rule, Source: c.Source}, Subject: c.Rule.Subject, Usage: c.Usage, Amount: c.Rule.Amount,
			HeldBy: plan.Enforcer{By: plan.Cgroup, File: c.Setting, Cgroup: c.Cgroups[0]}.String(), Setting: c.Setting,
		})
	}
	return usages
}
