// Package plan decides what enforces each rctl rule. It makes no system call: Build turns the rules
// and a description of the host into a Plan, which the enforcers carry out and the queries read.
package plan

import (
	"cmp"
	"hash/fnv"
	"maps"
	"math"
	"slices"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// Rules are what is to be enforced.
type Rules struct {
	// List has those of users, classes and jails.
	List []rctl.Rule
	// Sets has the rules of processes, each with the pid that it was added to. The kernel clones them at
	// fork by copying the set's number, so a set is never changed: a process gets a new one.
	Sets map[uint32][]rctl.Rule
}

// Plan is the rules bound to uids, gids and cgroups, each with its enforcer. It is never changed.
type Plan struct {
	Rules
	// Refusal says why the rules cannot go into force together, or is nil.
	Refusal error
	// Inherited marks what the previous daemon left in the kernel, which has no enforcers.
	Inherited bool

	// A rule keeps its id, and with it its count, debts and latches, from one plan and one daemon to the next.
	IDs  map[rctl.Rule]uint32
	ByID map[uint32]rctl.Rule
	// Limits are the rules as the hooks read them. Exemptions are apart, since nothing is compared with them.
	Limits     map[LimitKey][]Limit
	Exemptions map[LimitKey]rctl.Rule

	// Annotated are the rules of pods' annotations. RefusedAnnotations says, by a pod's uid, why one of its own is left out.
	Annotated          []rctl.Rule
	RefusedAnnotations map[string]string

	// Subjects are what the subject of each rule is bound to.
	Subjects map[rctl.Subject][]Subject
	// Classes has the name of each but the default. Ranges are those that are ranges of uids.
	Classes map[uint32]string
	Ranges  []UIDRange
	// Groups are the host's.
	Groups map[uint32][]uint32
	// Jails has the name that a rule gives each cgroup, or its path if that name has several.
	Jails map[uint32]string
	// Tree is the host's. JailNames has the id under which Limits has the rules for the cgroups to come.
	Tree
	JailNames map[JailName]uint32

	// Hooks are to be attached, and the limits of Cgroups set, and of the namespaces in Pools.
	Hooks   Hooks
	Cgroups map[string]JailCgroup
	Pools   map[uint32]Pool
	// Pauses and Suspends say what the freezer may be needed for, and CountsThreads that a pids.max stands in for maxproc.
	Pauses, Suspends, CountsThreads bool

	enforcers     map[rctl.Rule]Enforcer
	jailEnforcers map[Cover]Enforcer
	exemptJails   [rctl.NumResources][]rctl.Rule
}

// Build gives each rule and subject its enforcer, or the reason for none.
func Build(rules Rules, host *Host) *Plan {
	count := len(rules.List)
	p := &Plan{
		Rules: rules, Groups: host.Groups, Tree: host.Tree, JailNames: map[JailName]uint32{},
		IDs: make(map[rctl.Rule]uint32, count), ByID: make(map[uint32]rctl.Rule, count), Limits: make(map[LimitKey][]Limit, count), Exemptions: map[LimitKey]rctl.Rule{},
		Subjects: map[rctl.Subject][]Subject{}, Classes: map[uint32]string{}, Jails: map[uint32]string{}, Cgroups: map[string]JailCgroup{},
		enforcers: make(map[rctl.Rule]Enforcer, count), jailEnforcers: map[Cover]Enforcer{}, Pools: map[uint32]Pool{}, RefusedAnnotations: map[string]string{},
	}
	for _, rule := range rules.List {
		if subjects := p.bind(rule.Subject, host); rule.Action == rctl.Exempt {
			p.exempt(rule, subjects)
		}
	}
	for _, rule := range rules.List {
		if rule.Action != rctl.Exempt && p.IDs[rule] == 0 {
			p.add(rule, host, p.Subjects[rule.Subject])
		}
	}
	for _, id := range slices.Sorted(maps.Keys(rules.Sets)) {
		for _, rule := range rules.Sets[id] {
			p.add(rule, host, []Subject{SubjectOf(rctl.Process, id)})
		}
	}
	p.Refusal = cmp.Or(p.Refusal, p.checkRoom(), p.checkClasses(&host.InForce))
	p.addAnnotations(host)
	p.nameJails()
	return p
}

func (p *Plan) add(rule rctl.Rule, host *Host, subjects []Subject) {
	hooks, err := host.Admit(rule)
	enforcer := host.enforcerOf(rule)
	if err != nil {
		p.Refusal, enforcer = cmp.Or(p.Refusal, err), nothing(err.Error())
	}
	// A class or jail may appear at any moment, so its enforcers stand ready.
	p.Hooks |= hooks
	suspends := enforcer.By == Freezer && rule.Suspends()
	p.Pauses, p.Suspends = p.Pauses || enforcer.By == Freezer && !suspends, p.Suspends || suspends
	if len(subjects) == 0 {
		enforcer = nothing(p.whyAbsent(rule.Subject))
	}
	p.enforcers[rule] = enforcer

	limit := p.compile(rule, p.identify(rule, &host.InForce))
	for _, subject := range subjects {
		if p.LiftsIn(rule, p.Paths[subject.Id]) && rule.Subject.Kind == rctl.Jail {
			continue
		}
		key := KeyOf(subject, rule.Resource)
		p.Limits[key] = append(p.Limits[key], limit)
		if enforcer.Rlimit != "" || suspends {
			p.Limits[KeyOf(subject, Rlimits)] = []Limit{{Action: account.AccountActionRESHAPE, Per: account.AccountKindPROCESS}}
		}
		if err == nil && rule.Subject.Kind == rctl.Jail && rule.Per == rctl.Jail {
			p.giveToCgroup(rule, subject, host)
		}
	}
}

func (p *Plan) compile(rule rctl.Rule, id uint32) Limit {
	limit := Limit{Rule: id, Per: account.AccountKind(rule.Per), Amount: math.MaxInt64 - 1, Action: account.AccountActionNOTIFY}
	if scale := Scale(rule.Resource); rule.Amount < limit.Amount/scale {
		limit.Amount = rule.Amount * scale
	}
	switch signal, signals := rule.Action.Signal(); {
	case signals:
		limit.Action, limit.Signal = account.AccountActionSIGNAL, uint32(signal)
	case rule.Action == rctl.Deny:
		limit.Action = account.AccountActionDENY
	case rule.Action == rctl.Throttle:
		limit.Action = account.AccountActionTHROTTLE
	}
	if isPattern(rule) && len(p.exemptJails[rule.Resource]) > 0 {
		limit.Signal |= byPattern
	}
	return limit
}

func (p *Plan) identify(rule rctl.Rule, old *Plan) uint32 {
	id := cmp.Or(p.IDs[rule], old.IDs[rule])
	if id == 0 {
		for id = hashOf(rule.String()); id == 0 || p.Has(id) || old.Has(id); {
			id++
		}
	}
	p.IDs[rule], p.ByID[id] = id, rule
	return id
}

func hashOf(text string) uint32 {
	hash := fnv.New32a()
	hash.Write([]byte(text))
	return hash.Sum32()
}

func (p *Plan) checkRoom() error {
	if len(p.Ranges) > MaxRanges {
		return rctl.Refuse(rctl.TooLong, "rules can name at most %d ranges of uids", MaxRanges)
	}
	tooMany := func(rule rctl.Rule) error {
		return rctl.Refuse(rctl.TooLong, "%v would have more than %d rules on %v", rule.Subject, MaxLimits, rule.Resource)
	}
	// By name, for a subject that is not there yet; and by number, for one that has several names.
	counts := make(map[rctl.Rule]int, len(p.IDs))
	for rule := range p.IDs {
		key := rctl.Rule{Subject: rule.Subject, Resource: rule.Resource}
		if counts[key]++; counts[key] > MaxLimits {
			return tooMany(rule)
		}
	}
	for _, limits := range p.Limits {
		if len(limits) > MaxLimits {
			return tooMany(p.ByID[limits[0].Rule])
		}
	}
	return nil
}

// checkClasses refuses only a change that names another class: a user can join more groups at any time.
func (p *Plan) checkClasses(old *Plan) error {
	for _, uid := range p.crowdedOut() {
		for _, gid := range p.allClassesOf(uid, p.Groups[uid])[1:] {
			if old.Classes[gid] == "" {
				return rctl.Refuse(rctl.TooLong, "with loginclass:%s, uid %d would be in more than %d classes that have rules", p.Classes[gid], uid, MaxClasses-1)
			}
		}
	}
	return nil
}

// Has reports whether the plan has the rule with that id.
func (p *Plan) Has(id uint32) bool {
	_, has := p.ByID[id]
	return has
}

// Any leaves out the exemptions.
func (p *Plan) Any(is func(rctl.Rule) bool) bool {
	for rule := range p.IDs {
		if is(rule) {
			return true
		}
	}
	return false
}

// AnyNotIn is Any for the rules that the other plan lacks.
func (p *Plan) AnyNotIn(other *Plan, is func(rctl.Rule) bool) bool {
	return p.Any(func(rule rctl.Rule) bool { return is(rule) && other.IDs[rule] == 0 })
}

// HasJails reports whether any rule is on a jail, whether or not that exists, or may come with one.
func (p *Plan) HasJails() bool {
	isOnJail := func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Jail }
	return p.HasPods || p.Any(isOnJail) || slices.ContainsFunc(p.List, isOnJail)
}
