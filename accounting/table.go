package accounting

import (
	"hash/fnv"
	"math"
	"slices"

	"corral/bpf/account"
	"corral/rules/rctl"
)

// table is the rules as the kernel has them, with classes and jails bound to ids. Once in force it
// is never changed.
type table struct {
	rules   map[uint32]rctl.Rule
	ids     map[rctl.Rule]uint32
	limits  map[limitKey][]limit
	classes map[uint32]string
	// jails has the name that a rule gives each cgroup, or its path if that name has several.
	jails map[uint32]string
	// subjects are what each class and jail of a rule is bound to.
	subjects        map[rctl.Subject][]subjectKey
	hasProcessRules bool
}

func newTable() *table {
	return &table{
		rules: map[uint32]rctl.Rule{}, ids: map[rctl.Rule]uint32{}, limits: map[limitKey][]limit{},
		classes: map[uint32]string{}, jails: map[uint32]string{},
		subjects: map[rctl.Subject][]subjectKey{},
	}
}

// compile binds rules to the classes and cgroups of the moment. A rule keeps its id, and with it
// its count, meters and latches, from one table and one daemon to the next.
func (e *Engine) compile(rules []rctl.Rule, sets ruleSets) *table {
	old, t := e.table.Load(), newTable()
	t.hasProcessRules = len(sets) > 0
	var cgroups map[uint32]string
	for _, rule := range rules {
		subject := rule.Subject
		if _, bound := t.subjects[subject]; !bound {
			if subject.Kind == rctl.Jail && cgroups == nil {
				cgroups = e.jails.list()
			}
			t.bind(subject, e.classes, cgroups)
		}
		if _, duplicate := t.ids[rule]; !duplicate {
			t.add(rule, old, t.subjects[subject]...)
		}
	}
	for id, set := range sets {
		for _, rule := range set.rules {
			t.add(rule, old, subjectOf(rctl.Process, id))
		}
	}
	return t
}

func (t *table) bind(subject rctl.Subject, classes *classes, cgroups map[uint32]string) {
	var keys []subjectKey
	switch subject.Kind {
	case rctl.User:
		keys = append(keys, subjectOf(rctl.User, subject.ID))
	case rctl.LoginClass:
		if gid, known := classes.gid(subject.Name); known {
			keys = append(keys, subjectOf(rctl.LoginClass, gid))
			if gid != defaultClass {
				t.classes[gid] = subject.Name
			}
		}
	case rctl.Jail:
		ids := findJails(cgroups, subject.Name)
		_, wildcard := subject.Wildcard()
		for _, id := range ids {
			keys = append(keys, subjectOf(rctl.Jail, id))
			if len(ids) == 1 && !wildcard {
				t.jails[id] = subject.Name
			} else if t.jails[id] == "" {
				t.jails[id] = cgroups[id]
			}
		}
	}
	t.subjects[subject] = keys
}

func (t *table) add(rule rctl.Rule, old *table, subjects ...subjectKey) {
	compiled := limit{Rule: t.identify(rule, old), Per: account.AccountKind(rule.Per), Amount: math.MaxInt64 - 1}
	if rule.Amount < compiled.Amount/scale(rule.Resource) {
		compiled.Amount = rule.Amount * scale(rule.Resource)
	}
	switch signal, signals := rule.Action.Signal(); {
	case signals:
		compiled.Action, compiled.Signal = account.AccountActionSIGNAL, uint32(signal)
	case rule.Action == rctl.Deny:
		compiled.Action = account.AccountActionDENY
	case rule.Action == rctl.Throttle:
		compiled.Action = account.AccountActionTHROTTLE
	default:
		compiled.Action = account.AccountActionNOTIFY
	}
	for _, subject := range subjects {
		key := limitKey{Subject: subject, Resource: uint32(rule.Resource)}
		t.limits[key] = append(t.limits[key], compiled)
		if setsRlimit(rule) && mayChangeRlimits() {
			mark := limit{Action: account.AccountActionRESHAPE, Per: account.AccountKindPROCESS}
			t.limits[limitKey{Subject: subject, Resource: rlimitsResource}] = []limit{mark}
		}
	}
}

func (t *table) identify(rule rctl.Rule, old *table) uint32 {
	id, known := t.ids[rule]
	if !known {
		id, known = old.ids[rule]
	}
	if !known {
		hash := fnv.New32a()
		hash.Write([]byte(rule.String()))
		for id = hash.Sum32(); id == 0 || t.has(id) || old.has(id); id++ {
		}
	}
	t.ids[rule], t.rules[id] = id, rule
	return id
}

func (t *table) has(id uint32) bool {
	_, has := t.rules[id]
	return has
}

func (t *table) any(is func(rctl.Rule) bool) bool {
	for rule := range t.ids {
		if is(rule) {
			return true
		}
	}
	return false
}

func (t *table) anyNotIn(other *table, is func(rctl.Rule) bool) bool {
	return t.any(func(rule rctl.Rule) bool { return is(rule) && other.ids[rule] == 0 })
}

// ruled is settings.ruled.
func (t *table) ruled() (kinds [rlimitsResource + 1]uint8) {
	for key := range t.limits {
		kinds[key.Resource] |= 1 << key.Subject.Kind
	}
	return kinds
}

// standing is what decides which rules cover a process, and which totals they look at.
type standing struct {
	pid, ruleSet uint32
	owner        owner
	classes      classList
}

func (s *standing) jails() []uint32 {
	if depth := slices.Index(s.owner.Jails[:], 0); depth >= 0 {
		return s.owner.Jails[:depth]
	}
	return s.owner.Jails[:]
}

// cover is a rule that covers a process, and the holder of the total that it is compared with.
type cover struct {
	rule   rctl.Rule
	holder subjectKey
}

// covers mirrors judge() and select_total() of bpf/account/judge.c.
func (t *table) covers(s *standing, resource rctl.Resource) []cover {
	subjects := append(make([]subjectKey, 0, 2+maxClasses+maxDepth), subjectOf(rctl.Process, s.ruleSet), subjectOf(rctl.User, s.owner.Uid))
	for _, gid := range s.classes.Gids[:s.classes.Count] {
		subjects = append(subjects, subjectOf(rctl.LoginClass, gid))
	}
	for _, id := range s.jails() {
		subjects = append(subjects, subjectOf(rctl.Jail, id))
	}
	var covers []cover
	for _, subject := range subjects {
		for _, limit := range t.limits[limitKey{Subject: subject, Resource: uint32(resource)}] {
			rule := t.rules[limit.Rule]
			if subject != subjectOf(rctl.Jail, rootCgroupID) || s.owner.Uid != 0 || notifies(rule) {
				covers = append(covers, cover{rule, t.holder(s, subject, rule.Per)})
			}
		}
	}
	return covers
}

func (t *table) holder(s *standing, subject subjectKey, per rctl.Kind) subjectKey {
	switch {
	case per == rctl.Process:
		return subjectOf(rctl.Process, s.pid)
	case per == rctl.Kind(subject.Kind):
		return subject
	case per == rctl.Jail:
		jails := s.jails()
		for _, id := range slices.Backward(jails[1:]) {
			if t.jails[id] != "" {
				return subjectOf(rctl.Jail, id)
			}
		}
		return subjectOf(rctl.Jail, jails[len(jails)-1])
	case per == rctl.LoginClass && s.classes.Count > 0:
		return subjectOf(rctl.LoginClass, s.classes.Gids[min(1, s.classes.Count-1)])
	}
	return subjectOf(rctl.User, s.owner.Uid)
}

// standings reads the classes of each user once.
type standings struct {
	engine  *Engine
	classes map[uint32]classList
}

func (e *Engine) standings() standings { return standings{e, map[uint32]classList{}} }

func (c standings) of(process *sample) *standing {
	s := &standing{pid: process.Identity.Pid, owner: process.Owner}
	var known bool
	if s.classes, known = c.classes[s.owner.Uid]; !known {
		user, _ := lookup[account.AccountAccount](c.engine.maps.Accounts, subjectOf(rctl.User, s.owner.Uid))
		s.classes, c.classes[s.owner.Uid] = user.Classes, user.Classes
	}
	if c.engine.table.Load().hasProcessRules {
		inherited, _ := lookup[heritage](c.engine.maps.Heritage, idOf(&process.Identity))
		s.ruleSet = inherited.RuleSet
	}
	return s
}
