package accounting

import (
	"errors"
	"slices"

	"corral/accounting/containers"
	"corral/accounting/freezer"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/internal/nss"
	"corral/rules/rctl"
)

// RuleUsage is how much of a rule's amount is used, and what holds processes to it.
type RuleUsage struct {
	ruledb.Listed
	// Subject is whose total is compared with the amount. Where the question leaves that open, it has only its Kind.
	Subject rctl.Subject `json:"holder"`
	Usage   float64      `json:"usage"`
	Amount  uint64       `json:"amount"`
	// HeldBy is the plan's enforcer, or "nothing:" and the reason. An exemption has none.
	HeldBy string `json:"held_by,omitempty"`
	// Setting is the file of a limit that is no rctl rule, but comes from cgconfig.conf. Rule then says the same in rctl's words.
	Setting string `json:"setting,omitempty"`
	// Process is set for `corral top`, if the subject is one.
	Process *Process `json:"process,omitempty"`
}

// Process says whose a process is, and what it runs.
type Process struct {
	UID     uint32 `json:"uid"`
	Command string `json:"command"`
}

// Share is the usage as a fraction of the amount. Any usage at all of an amount of 0 is past it.
func (u RuleUsage) Share() float64 {
	if u.Amount == 0 && u.Usage > 0 {
		return u.Usage + 1
	}
	return u.Usage / float64(max(u.Amount, 1))
}

func ruleUsage(rule rctl.Rule, total usage.Total) RuleUsage {
	return RuleUsage{Listed: ruledb.Listed{Rule: rule}, Subject: total.Subject, Usage: total.Usage, Amount: rule.Amount}
}

// inListing adds each rule's source and end, and puts them in the order of a listing.
func (e *Engine) inListing(usages []RuleUsage) []RuleUsage {
	var rules []rctl.Rule
	byRule, listing := map[rctl.Rule][]RuleUsage{}, make([]RuleUsage, 0, len(usages))
	for _, u := range usages {
		rules, byRule[u.Rule] = append(rules, u.Rule), append(byRule[u.Rule], u)
	}
	all := e.Rules.ListOnly(rules)
	for _, rule := range e.Plan().Annotated {
		all = append(all, ruledb.Listed{Rule: rule, Source: containers.Annotation})
	}
	for _, listed := range all {
		for _, u := range byRule[listed.Rule] {
			u.Listed = listed
			listing = append(listing, u)
		}
	}
	return listing
}

// nameOf also names the jails that no rule does.
func (e *Engine) nameOf(p *plan.Plan, subject plan.Subject) rctl.Subject {
	named := p.NameOf(subject)
	if named.Kind == rctl.Jail && named.Name == "" {
		named.Name = e.jails.ShownName(subject.Id)
	}
	return named
}

// Applicable returns the rules that cover a process, or would cover a new one of a user, of some user of a
// class, or in a jail. It loads nothing.
func (e *Engine) Applicable(subject rctl.Subject) ([]RuleUsage, error) {
	usages, err := e.applicable(subject)
	return e.inListing(usages), err
}

func (e *Engine) applicable(subject rctl.Subject) (usages []RuleUsage, err error) {
	if !e.isLoaded() {
		return nil, nil
	}
	e.kernel.CountRunning()
	var covers []plan.Cover
	var m *usage.Measurement
	var process *hook.Sample
	p := e.kernel.Plan()
	if subject.Kind == rctl.Process {
		if m, process, err = e.sampler.MeasureProcess(subject.ID, func(process *hook.Sample) bool { return anyRate(e.coversOf(p, process)) }); err == nil {
			covers = e.coversOf(p, process)
		}
	} else if covers, err = e.coversOfNew(p, subject); err == nil {
		m, err = e.sampler.MeasureRates(func(*usage.Measurement) bool { return anyRate(covers) }, nil)
	}
	if err != nil {
		return nil, err
	}
	wanted := map[plan.LimitKey]bool{}
	for _, c := range covers {
		if c.Rule.IsOnSharedPages() {
			wanted[plan.KeyOf(c.Subject, c.Rule.Resource)] = true
		}
	}
	e.memory.FindRealUse(m, wanted)
	for _, c := range covers {
		usages = append(usages, e.usageUnder(p, c, m, process))
	}
	// A rule may precede its class or jail.
	for _, rule := range p.List {
		if rule.Subject == subject && len(p.Subjects[subject]) == 0 {
			u := ruleUsage(rule, usage.Total{Subject: rctl.Subject{Kind: rule.Per}})
			if u.HeldBy = p.EnforcerOf(plan.Cover{Rule: rule}, "").String(); rule.Per == subject.Kind {
				u.Subject = subject
			}
			usages = append(usages, u)
		}
	}
	return usages, nil
}

// usageUnder takes nil for an imagined process.
func (e *Engine) usageUnder(p *plan.Plan, c plan.Cover, m *usage.Measurement, process *hook.Sample) RuleUsage {
	u := ruleUsage(c.Rule, usage.Total{Subject: e.nameOf(p, c.Subject), Usage: m.Of(c.Subject)[c.Rule.Resource]})
	var identity *hook.Identity
	if process != nil {
		identity, u.Rule = &process.Identity, c.Rule.CloneFor(process.Identity.Pid)
		if c.Rule.Per == rctl.Process {
			u.Usage = m.OfProcess(process)[c.Rule.Resource]
		}
	} else if c.Subject == plan.SubjectOf(rctl.User, plan.AnyUser) {
		u.Subject = rctl.Subject{Kind: c.Rule.Per}
	}
	u.HeldBy = e.cgroups.EnforcerOf(c, identity).String()
	return u
}

func anyRate(covers []plan.Cover) bool {
	return slices.ContainsFunc(covers, func(c plan.Cover) bool { return c.Rule.Resource.IsRate() })
}

func (e *Engine) coversOf(p *plan.Plan, process *hook.Sample) []plan.Cover {
	if process.Identity.Exempt {
		return nil
	}
	return p.AllCovers(e.kernel.Finder().Of(process))
}

func (e *Engine) coversOfNew(p *plan.Plan, subject rctl.Subject) ([]plan.Cover, error) {
	switch {
	case subject.Kind == rctl.Jail:
		return p.CoversOfJail(subject.Name, e.jails.List()), nil
	case subject.Kind == rctl.LoginClass:
		return p.CoversOfClass(subject), nil
	case len(p.Classes) > 0 && !e.askNSS(nil, []uint32{subject.ID}, queryPatience):
		return nil, errSlowNSS
	}
	return p.CoversOfUser(subject.ID, e.groupsOf(subject.ID)), nil
}

// Covering returns the rules in force on a resource that cover a subject, or some of a class's users.
func (e *Engine) Covering(subject rctl.Subject, resource rctl.Resource) (rules []rctl.Rule) {
	if !e.isLoaded() {
		return nil
	}
	var covers []plan.Cover
	if p := e.kernel.Plan(); subject.Kind != rctl.Process {
		covers, _ = e.coversOfNew(p, subject)
		// A narrower class that is tighter is no surprise, but a range is.
		covers = append(covers, p.RangeCoversOfMembers(subject, resource)...)
		if subject.Kind == rctl.Jail && len(p.Subjects[subject]) == 0 {
			for _, rule := range p.RulesAwaiting(subject.Name) {
				covers = append(covers, plan.Cover{Rule: rule})
			}
		}
	} else if process, err := e.kernel.FindProcess(subject.ID); err == nil {
		covers = e.kernel.Covers(process, resource)
	}
	for _, c := range covers {
		if c.Rule.Resource == resource && !slices.Contains(rules, c.Rule) {
			rules = append(rules, c.Rule)
		}
	}
	return rules
}

// Announce tells users of rules that were put on them for a while, whether or not those bind yet.
func (e *Engine) Announce(rules []rctl.Rule) {
	for _, rule := range rules {
		if !e.Reporter.TellUsers || e.options.DryRun || rule.Subject.Kind != rctl.User || !rule.Action.Binds() {
			continue
		}
		usages, _ := e.Applicable(rule.Subject)
		for _, u := range usages {
			if u.Rule == rule {
				e.Reporter.Post(rule.Subject.ID, rule, u.Usage, "you have a new limit")
			}
		}
	}
}

// Usage measures a subject. It takes half a second if the rates have not just been measured. A
// user, class or jail that does not exist uses nothing.
func (e *Engine) Usage(subject rctl.Subject) (usage.Usage, error) {
	if err := e.load(); err != nil {
		return usage.Usage{}, err
	}
	e.kernel.CountRunning()
	if subject.Kind == rctl.Process {
		m, process, err := e.sampler.MeasureProcess(subject.ID, func(*hook.Sample) bool { return true })
		if err != nil {
			return usage.Usage{}, err
		}
		return m.OfProcess(process), nil
	}
	parts, err := e.accountsOf(subject)
	if err != nil {
		return usage.Usage{}, err
	}
	sum := func(m *usage.Measurement) (total usage.Usage) {
		for _, part := range parts {
			total.Add(m.Of(part))
		}
		return total
	}
	m, err := e.sampler.MeasureRates(func(m *usage.Measurement) bool { return sum(m)[rctl.MaxProc] > 0 }, nil)
	if err != nil {
		return usage.Usage{}, err
	}
	wanted := map[plan.LimitKey]bool{}
	for _, part := range parts {
		wanted[plan.KeyOf(part, rctl.MemoryUse)], wanted[plan.KeyOf(part, rctl.SwapUse)] = true, true
	}
	e.memory.FindRealUse(m, wanted)
	return sum(m), nil
}

// accountsOf returns those that make up a user, class or jail.
func (e *Engine) accountsOf(subject rctl.Subject) (parts []plan.Subject, err error) {
	kind, ids := subject.Kind, []uint32{subject.ID}
	switch bound := e.kernel.Plan().Subjects[subject]; {
	case kind == rctl.Jail:
		return e.jailAccountsOf(subject.Name), nil
	case len(bound) > 0:
		return bound, nil
	case plan.IsNamedClass(subject):
		kind = rctl.User
		ids, err = e.membersOf(subject)
	case kind == rctl.LoginClass:
		ids = []uint32{plan.DefaultClass}
	}
	for _, id := range ids {
		parts = append(parts, plan.SubjectOf(kind, id))
	}
	return parts, err
}

// jailAccountsOf has the pods of a namespace that no rule gives an account.
func (e *Engine) jailAccountsOf(name string) (parts []plan.Subject) {
	for _, id := range e.jails.List().Find(name) {
		if jail := plan.SubjectOf(rctl.Jail, id); !plan.IsNamespace(jail) || e.kernel.Plan().Jails[id] != "" {
			parts = append(parts, jail)
		} else {
			for pod := range e.jails.IDsOf(jail) {
				parts = append(parts, plan.SubjectOf(rctl.Jail, pod))
			}
		}
	}
	return parts
}

// membersOf returns the users of a class that has no account, since no rule names it.
func (e *Engine) membersOf(class rctl.Subject) ([]uint32, error) {
	// Without the credentials hook, only a pass finds a user who has not called exec.
	err := e.kernel.Pass(nil)
	uids, unread := e.kernel.Users()
	first, last, isRange := class.UIDs()
	if err = errors.Join(err, unread); err == nil && !isRange && !e.askNSS([]string{class.Name}, uids, queryPatience) {
		err = errSlowNSS
	}
	group, unknown := e.options.Accounts.Known(nss.GIDOf(class.Name))
	return slices.DeleteFunc(uids, func(uid uint32) bool {
		isMember := isRange && first <= uid && uid <= last || !isRange && unknown == nil && slices.Contains(e.groupsOf(uid), group.ID)
		return uid == 0 || !isMember
	}), err
}

// HasJail reports whether the name means any cgroup.
func (e *Engine) HasJail(name string) bool {
	return e.load() == nil && len(e.jails.List().Find(name)) > 0
}

// Held returns the processes that a memoryuse:deny keeps from running, the oldest first.
func (e *Engine) Held() []freezer.Held {
	if !e.isLoaded() {
		return nil
	}
	return e.freezer.Held()
}
