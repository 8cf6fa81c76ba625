package measure

import (
	"maps"
	"slices"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/table"
	"corral/rules/rctl"
)

// BudgetFinder works out, from the processes of a pass, which totals each rule is compared with.
// That is needed only for a rule whose Per is not its subject.
type BudgetFinder struct {
	table     *table.Table
	finder    table.SubjectFinder
	resources []rctl.Resource

	shared map[rctl.Rule]map[kernel.SubjectKey]bool
	// candidates may use the most of a rule per process. Rates are not known during the pass.
	candidates map[rctl.Rule][]candidate
	// Originals are the process rules that are still with the process they were added to.
	Originals []rctl.Rule
}

type candidate struct {
	pid    uint32
	amount int64
}

func NewBudgetFinder(t *table.Table, finder table.SubjectFinder) *BudgetFinder {
	f := &BudgetFinder{
		table: t, finder: finder,
		shared: map[rctl.Rule]map[kernel.SubjectKey]bool{}, candidates: map[rctl.Rule][]candidate{},
	}
	for rule := range f.table.IDs {
		if !table.IsOwnBudget(rule) && !slices.Contains(f.resources, rule.Resource) {
			f.resources = append(f.resources, rule.Resource)
		}
	}
	slices.Sort(f.resources)
	return f
}

func (f *BudgetFinder) See(process *kernel.Sample) {
	if len(f.resources) == 0 || process.Identity.Exempt {
		return
	}
	s := f.finder.Of(process)
	for _, resource := range f.resources {
		for _, cover := range f.table.Covers(s, resource) {
			rule := cover.Rule
			if rule.Subject.Kind == rctl.Process {
				if rule.Subject.ID != s.PID {
					continue
				}
				f.Originals = append(f.Originals, rule)
			}
			if rule.Per == rctl.Process {
				f.consider(rule, candidate{s.PID, kernel.CountersOf(&process.Usage)[resource]})
			} else if !table.IsOwnBudget(rule) {
				if f.shared[rule] == nil {
					f.shared[rule] = map[kernel.SubjectKey]bool{}
				}
				f.shared[rule][cover.Holder] = true
			}
		}
	}
}

func (f *BudgetFinder) consider(rule rctl.Rule, c candidate) {
	if known := f.candidates[rule]; len(known) == 0 || kernel.IsRate(rule.Resource) {
		f.candidates[rule] = append(known, c)
	} else if c.amount > known[0].amount {
		known[0] = c
	}
}

// Holders returns the users, classes or jails whose totals a rule is compared with.
func (f *BudgetFinder) Holders(rule rctl.Rule) []kernel.SubjectKey {
	if table.IsOwnBudget(rule) {
		return f.table.Subjects[rule.Subject]
	}
	return slices.SortedFunc(maps.Keys(f.shared[rule]), compareSubjects)
}

// budget is one total that a rule's amount is compared with.
type budget struct {
	Holder rctl.Subject
	Usage  float64
}

// Worst returns the process that uses most under a rule per process.
func (f *BudgetFinder) Worst(rule rctl.Rule, m *Measurement) (worst budget, exists bool) {
	for _, c := range f.candidates[rule] {
		usage := float64(c.amount) / float64(kernel.Scale(rule.Resource))
		if kernel.IsRate(rule.Resource) {
			usage = m.rates(kernel.SubjectOf(rctl.Process, c.pid))[rule.Resource]
		}
		if !exists || usage > worst.Usage {
			worst, exists = budget{Holder: rctl.Subject{Kind: rctl.Process, ID: c.pid}, Usage: usage}, true
		}
	}
	return worst, exists
}
