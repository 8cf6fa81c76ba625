package table

import (
	"hash/fnv"
	"math"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/subjects"
	"corral/bpf/account"
	"corral/rules/rctl"
)

// Table is the rules as the kernel has them, with classes and jails bound to ids. Once in force it
// is never changed.
type Table struct {
	Rules   map[uint32]rctl.Rule
	IDs     map[rctl.Rule]uint32
	Limits  map[kernel.LimitKey][]kernel.Limit
	Classes map[uint32]string
	// Ranges are the classes that are ranges of uids.
	Ranges []uidRange
	// Exemptions are kept apart from the rules, since nothing is compared with them.
	Exemptions map[kernel.LimitKey]rctl.Rule
	// Jails has the name that a rule gives each cgroup, or its path if that name has several.
	Jails map[uint32]string
	// Subjects are what each class and jail of a rule is bound to.
	Subjects        map[rctl.Subject][]kernel.SubjectKey
	HasProcessRules bool
}

func New() *Table {
	return &Table{
		Rules: map[uint32]rctl.Rule{}, IDs: map[rctl.Rule]uint32{}, Limits: map[kernel.LimitKey][]kernel.Limit{},
		Classes: map[uint32]string{}, Jails: map[uint32]string{},
		Subjects: map[rctl.Subject][]kernel.SubjectKey{}, Exemptions: map[kernel.LimitKey]rctl.Rule{},
	}
}

// Compile binds rules to the classes and cgroups of the moment. A rule keeps its id, and with it
// its count, meters and latches, from one table and one daemon to the next.
func (f *InForce) Compile(rules []rctl.Rule, sets RuleSets) *Table {
	old, t := f.Load(), New()
	t.HasProcessRules = len(sets) > 0
	var cgroups map[uint32]string
	for _, rule := range rules {
		subject := rule.Subject
		if _, bound := t.Subjects[subject]; !bound {
			if subject.Kind == rctl.Jail && cgroups == nil {
				cgroups = f.jails.List()
			}
			t.bind(subject, f.classes, cgroups)
		}
		if rule.Action == rctl.Exempt {
			for _, key := range t.Subjects[subject] {
				t.Exemptions[kernel.LimitKeyOf(key, rule.Resource)] = rule
			}
		} else if _, duplicate := t.IDs[rule]; !duplicate {
			t.add(rule, old, t.Subjects[subject]...)
		}
	}
	for id, set := range sets {
		for _, rule := range set.Rules {
			t.add(rule, old, kernel.SubjectOf(rctl.Process, id))
		}
	}
	return t
}

func (t *Table) bind(subject rctl.Subject, classes *subjects.Classes, cgroups map[uint32]string) {
	var keys []kernel.SubjectKey
	switch subject.Kind {
	case rctl.User:
		keys = append(keys, kernel.SubjectOf(rctl.User, subject.ID))
	case rctl.LoginClass:
		if _, _, isRange := subject.UIDs(); isRange {
			keys = append(keys, kernel.SubjectOf(rctl.LoginClass, t.addRange(subject)))
		} else if gid, known := classes.GID(subject.Name); known {
			keys = append(keys, kernel.SubjectOf(rctl.LoginClass, gid))
			if gid != kernel.DefaultClass {
				t.Classes[gid] = subject.Name
			}
		}
	case rctl.Jail:
		ids := subjects.FindJails(cgroups, subject.Name)
		_, wildcard := subject.Wildcard()
		for _, id := range ids {
			keys = append(keys, kernel.SubjectOf(rctl.Jail, id))
			if len(ids) == 1 && !wildcard {
				t.Jails[id] = subject.Name
			} else if t.Jails[id] == "" {
				t.Jails[id] = cgroups[id]
			}
		}
	}
	t.Subjects[subject] = keys
}

func (t *Table) add(rule rctl.Rule, old *Table, subjects ...kernel.SubjectKey) {
	compiled := kernel.Limit{Rule: t.identify(rule, old), Per: account.AccountKind(rule.Per), Amount: math.MaxInt64 - 1}
	if rule.Amount < compiled.Amount/kernel.Scale(rule.Resource) {
		compiled.Amount = rule.Amount * kernel.Scale(rule.Resource)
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
		key := kernel.LimitKeyOf(subject, rule.Resource)
		t.Limits[key] = append(t.Limits[key], compiled)
		if kernel.SetsRlimit(rule) && kernel.MayChangeRlimits() {
			mark := kernel.Limit{Action: account.AccountActionRESHAPE, Per: account.AccountKindPROCESS}
			t.Limits[kernel.LimitKey{Subject: subject, Resource: kernel.RlimitsResource}] = []kernel.Limit{mark}
		}
	}
}

func (t *Table) identify(rule rctl.Rule, old *Table) uint32 {
	id, known := t.IDs[rule]
	if !known {
		id, known = old.IDs[rule]
	}
	if !known {
		hash := fnv.New32a()
		hash.Write([]byte(rule.String()))
		for id = hash.Sum32(); id == 0 || t.Has(id) || old.Has(id); id++ {
		}
	}
	t.IDs[rule], t.Rules[id] = id, rule
	return id
}

func (t *Table) Has(id uint32) bool {
	_, has := t.Rules[id]
	return has
}

func (t *Table) Any(is func(rctl.Rule) bool) bool {
	for rule := range t.IDs {
		if is(rule) {
			return true
		}
	}
	return false
}

// CoversMore reports whether a rule looks at a subject or a total that the old ones did not.
func (t *Table) CoversMore(old *Table) bool {
	for key := range t.Limits {
		if old.Limits[key] == nil {
			return true
		}
	}
	before := old.Ruled()
	for resource, kinds := range t.Ruled() {
		if kinds&^before[resource] != 0 {
			return true
		}
	}
	return t.leastMemory() < old.leastMemory()
}

// leastMemory is the lowest amount of any rule on memory, or 0 if one looks at swap or at a sum.
func (t *Table) leastMemory() uint64 {
	least := uint64(math.MaxInt64)
	for key, limits := range t.Limits {
		resource := rctl.Resource(key.Resource)
		if resource != rctl.MemoryUse && resource != rctl.SwapUse {
			continue
		}
		for _, limit := range limits {
			if resource == rctl.SwapUse || limit.Per != account.AccountKindPROCESS {
				return 0
			}
			least = min(least, limit.Amount)
		}
	}
	return least
}

func (t *Table) AnyNotIn(other *Table, is func(rctl.Rule) bool) bool {
	return t.Any(func(rule rctl.Rule) bool { return is(rule) && other.IDs[rule] == 0 })
}

// These are EXEMPTS and LOOKS_WIDER of bpf/account/maps.h.
const hasExemptions, looksWider = 1, 1 << 5

// Ruled is settings.ruled.
func (t *Table) Ruled() (kinds [kernel.RlimitsResource + 1]uint8) {
	for key := range t.Limits {
		kinds[key.Resource] |= 1 << key.Subject.Kind
	}
	for rule := range t.IDs {
		if kind := rule.Subject.Kind; rule.Per != rctl.Process && rule.Per != kind && (kind != rctl.LoginClass || rule.Per != rctl.User) && kinds[rule.Resource] != 0 {
			kinds[rule.Resource] |= looksWider
		}
	}
	for key := range t.Exemptions {
		if kinds[key.Resource] != 0 {
			kinds[key.Resource] |= hasExemptions
		}
	}
	return kinds
}

// CheckCrowding refuses more rules on one resource of one subject than the kernel has room for.
func (t *Table) CheckCrowding() error {
	crowding := map[rctl.Rule]int{}
	for rule := range t.IDs {
		crowding[rctl.Rule{Subject: rule.Subject, Resource: rule.Resource}]++
	}
	for _, limits := range t.Limits {
		if rule := t.Rules[limits[0].Rule]; len(limits) > kernel.MaxLimits {
			crowding[rctl.Rule{Subject: rule.Subject, Resource: rule.Resource}] = len(limits)
		}
	}
	for rule, count := range crowding {
		if count > kernel.MaxLimits {
			return rctl.Refuse(rctl.TooLong, "%v would have more than %d rules on %v", rule.Subject, kernel.MaxLimits, rule.Resource)
		}
	}
	return nil
}
