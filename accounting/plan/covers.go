package plan

import (
	"slices"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// Process is what decides which rules cover a process, and which totals they look at.
type Process struct {
	PID, RuleSet uint32
	Owner        Owner
	// Classes begin with the default one.
	Classes []uint32
}

// Subjects returns the user, classes and jails that the process is charged to.
func (process *Process) Subjects() []Subject {
	subjects := append(make([]Subject, 0, 2+len(process.Classes)+MaxDepth), SubjectOf(rctl.User, process.Owner.Uid))
	for _, gid := range process.Classes {
		subjects = append(subjects, SubjectOf(rctl.LoginClass, gid))
	}
	for _, id := range process.Owner.Path() {
		subjects = append(subjects, SubjectOf(rctl.Jail, id))
	}
	return subjects
}

// Cover is a rule that covers a process, and the subject whose total it is compared with.
type Cover struct {
	Rule    rctl.Rule
	Subject Subject
	// isCrowdedOut is a rule for which the kernel has no room.
	isCrowdedOut bool
}

// Covers mirrors enforce() of bpf/account/limits.c.
func (p *Plan) Covers(process *Process, resource rctl.Resource) (covers []Cover) {
	exemptions := p.exemptions(process, resource)
	isExempt := func(subject Subject) bool {
		return slices.ContainsFunc(exemptions, func(exemption Cover) bool { return exemption.Subject == subject })
	}
	inExemptJail := slices.ContainsFunc(exemptions, func(exemption Cover) bool { return exemption.Subject.Kind == account.AccountKindJAIL })
	for _, subject := range slices.Insert(process.Subjects(), 0, SubjectOf(rctl.Process, process.RuleSet)) {
		if subject.Kind == account.AccountKindLOGINCLASS && len(exemptions) > 0 &&
			(inExemptJail || isExempt(SubjectOf(rctl.User, process.Owner.Uid)) || !isExempt(subject)) {
			continue
		}
		for i, limit := range p.Limits[KeyOf(subject, resource)] {
			if inExemptJail && limit.Signal&byPattern != 0 {
				continue
			}
			// A rule on the whole machine must leave root a way to remove it.
			if rule := p.ByID[limit.Rule]; subject != SubjectOf(rctl.Jail, RootCgroup) || RealUID(process.Owner.Uid) != 0 || !rule.Action.Binds() {
				covers = append(covers, Cover{rule, p.totalFor(process, subject, rule.Per), i >= MaxLimits})
			}
		}
	}
	return covers
}

func (p *Plan) exemptions(process *Process, resource rctl.Resource) (found []Cover) {
	if len(p.Exemptions) == 0 {
		return nil
	}
	for _, subject := range process.Subjects() {
		if rule, is := p.Exemptions[KeyOf(subject, resource)]; is {
			found = append(found, Cover{Rule: rule, Subject: subject})
		}
	}
	return found
}

// totalFor mirrors select_total() of bpf/account/enforce.c.
func (p *Plan) totalFor(process *Process, subject Subject, per rctl.Kind) Subject {
	switch classes, jails := process.Classes, process.Owner.Path(); {
	case per == rctl.Process:
		return SubjectOf(rctl.Process, process.PID)
	case per == rctl.Kind(subject.Kind):
		return subject
	case per == rctl.Jail:
		for _, id := range slices.Backward(jails[1:]) {
			if p.Jails[id] != "" {
				return SubjectOf(rctl.Jail, id)
			}
		}
		return SubjectOf(rctl.Jail, jails[len(jails)-1])
	case per == rctl.LoginClass && len(classes) > 0:
		return SubjectOf(rctl.LoginClass, classes[min(1, len(classes)-1)])
	}
	return SubjectOf(rctl.User, process.Owner.Uid)
}

// AllCovers includes the exemptions.
func (p *Plan) AllCovers(process *Process) (covers []Cover) {
	for resource := range rctl.Resource(rctl.NumResources) {
		covers = slices.Concat(covers, p.Covers(process, resource), p.exemptions(process, resource))
	}
	return covers
}

// imagine returns a new process that is in no jail.
func (p *Plan) imagine(uid uint32, groups []uint32) *Process {
	return &Process{Owner: Owner{Uid: uid, Jails: [MaxDepth]uint32{RootCgroup}}, Classes: p.ClassesOf(uid, groups)}
}

// CoversOfUser returns what would cover a new process of a user with those groups.
func (p *Plan) CoversOfUser(uid uint32, groups []uint32) []Cover {
	return p.AllCovers(p.imagine(uid, groups))
}

// CoversOfClass returns what would cover a new process of any user of a class.
func (p *Plan) CoversOfClass(class rctl.Subject) []Cover {
	var groups []uint32
	for _, bound := range p.Subjects[class] {
		groups = append(groups, bound.Id)
	}
	if first, last, isRange := class.UIDs(); isRange {
		groups = append(groups, p.rangesWith(first, last)...)
	}
	return p.CoversOfUser(AnyUser, groups)
}

// CoversOfJail returns what would cover a new process in any of the cgroups that a name means.
func (p *Plan) CoversOfJail(name string, tree Tree) (covers []Cover) {
	cgroups := tree.Paths
	ids := make(map[string]uint32, len(cgroups))
	for id, cgroup := range cgroups {
		ids[cgroup] = id
	}
	for _, id := range tree.Find(name) {
		process := Process{Owner: Owner{Uid: AnyUser}}
		jails := tree.jailsAround(cgroups[id])
		for level, cgroup := range jails[:min(len(jails), MaxDepth)] {
			process.Owner.Jails[level] = ids[cgroup]
		}
		for _, cover := range p.AllCovers(&process) {
			if !slices.Contains(covers, cover) {
				covers = append(covers, cover)
			}
		}
	}
	return covers
}

// RangeCoversOfMembers returns the rules of ranges of uids that cover some of the users of a named class.
func (p *Plan) RangeCoversOfMembers(class rctl.Subject, resource rctl.Resource) (covers []Cover) {
	bound := p.Subjects[class]
	if !IsNamedClass(class) || len(bound) == 0 {
		return nil
	}
	for uid, groups := range p.Groups {
		member := p.imagine(uid, groups)
		if member.Owner.Uid = AnyUser; slices.Contains(member.Classes, bound[0].Id) {
			covers = append(covers, slices.DeleteFunc(p.Covers(member, resource), func(c Cover) bool {
				_, _, isRange := c.Rule.Subject.UIDs()
				return !isRange
			})...)
		}
	}
	return covers
}
