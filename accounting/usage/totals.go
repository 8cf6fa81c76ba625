package usage

import (
	"maps"
	"slices"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/rules/rctl"
)

// Totals works out, from the processes of a pass, which totals each rule is compared with.
// That is needed only for a rule whose Per is not its subject.
type Totals struct {
	plan      *plan.Plan
	finder    hook.Finder
	resources []rctl.Resource

	shared map[rctl.Rule]map[plan.Subject]bool
	// candidates may use the most of a rule per process. Rates are not known during the pass.
	candidates map[rctl.Rule][]candidate
	// Originals are the process rules that are still with the process they were added to.
	Originals []rctl.Rule
}

type candidate struct {
	pid    uint32
	amount int64
}

// NewTotals is for one pass.
func NewTotals(p *plan.Plan, finder hook.Finder) *Totals {
	f := &Totals{
		plan: p, finder: finder,
		shared: map[rctl.Rule]map[plan.Subject]bool{}, candidates: map[rctl.Rule][]candidate{},
	}
	for rule := range f.plan.IDs {
		if !rule.IsOnOwnTotal() && !slices.Contains(f.resources, rule.Resource) {
			f.resources = append(f.resources, rule.Resource)
		}
	}
	slices.Sort(f.resources)
	return f
}

// See takes each process of the pass.
func (f *Totals) See(process *hook.Sample) {
	if len(f.resources) == 0 || process.Identity.Exempt {
		return
	}
	s := f.finder.Of(process)
	for _, resource := range f.resources {
		for _, cover := range f.plan.Covers(s, resource) {
			rule := cover.Rule
			if rule.Subject.Kind == rctl.Process {
				if rule.Subject.ID != s.PID {
					continue
				}
				f.Originals = append(f.Originals, rule)
			}
			if rule.Per == rctl.Process {
				f.consider(rule, candidate{s.PID, hook.CountersOf(&process.Usage)[resource]})
			} else if !rule.IsOnOwnTotal() {
				if f.shared[rule] == nil {
					f.shared[rule] = map[plan.Subject]bool{}
				}
				f.shared[rule][cover.Subject] = true
			}
		}
	}
}

func (f *Totals) consider(rule rctl.Rule, c candidate) {
	if known := f.candidates[rule]; len(known) == 0 || rule.Resource.IsRate() {
		f.candidates[rule] = append(known, c)
	} else if c.amount > known[0].amount {
		known[0] = c
	}
}

// Subjects returns the users, classes or jails whose totals a rule is compared with.
func (f *Totals) Subjects(rule rctl.Rule) []plan.Subject {
	if rule.IsOnOwnTotal() {
		return f.plan.Subjects[rule.Subject]
	}
	return slices.SortedFunc(maps.Keys(f.shared[rule]), compareSubjects)
}

// Total is one that a rule's amount is compared with.
type Total struct {
	// Subject has the rule's Per for its Kind. A jail is named as the rule names it, or by its cgroup if
	// the rule matches several.
	Subject rctl.Subject
	Usage   float64
}

// Worst returns the process that uses most under a rule per process.
func (f *Totals) Worst(rule rctl.Rule, m *Measurement) (worst Total, exists bool) {
	for _, c := range f.candidates[rule] {
		usage := float64(c.amount) / float64(plan.Scale(rule.Resource))
		if rule.Resource.IsRate() {
			usage = rates(m.before, m.now, plan.SubjectOf(rctl.Process, c.pid))[rule.Resource]
		}
		if !exists || usage > worst.Usage {
			worst, exists = Total{Subject: rctl.Subject{Kind: rctl.Process, ID: c.pid}, Usage: usage}, true
		}
	}
	return worst, exists
}
