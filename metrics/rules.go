package metrics

import (
	"cmp"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"corral/accounting"
	"corral/rules/rctl"
)

// largestName labels the budget of a rule per process, which has no series for each pid.
const largestName = "(largest)"

var (
	budgetLabels  = []string{"rule", "resource", "action", "subject", "name"}
	ruleLimitDesc = prometheus.NewDesc("corral_rule_limit",
		"A rule's amount, in the base unit of its resource.", budgetLabels, nil)
	ruleUsageDesc = prometheus.NewDesc("corral_rule_usage",
		"The total that a rule's amount is compared with, in the same unit.", budgetLabels, nil)
	ruleMatchesDesc = prometheus.NewDesc("corral_rule_matches_total",
		"Times that a rule's amount was passed and its action taken.", budgetLabels[:3], nil)
)

// foldBudgets leaves each rule its fullest budget, and shares capacity among the rest, those
// nearest to their amount first. The fullest of a rule's remainder stands for all of it.
func foldBudgets(limits []accounting.Limit, capacity int) []accounting.Limit {
	type extra struct {
		limit  int
		budget accounting.Budget
		share  float64
	}
	var extras []extra
	folded := slices.Clone(limits)
	for i, limit := range limits {
		budgets := slices.SortedStableFunc(slices.Values(limit.Budgets), func(a, b accounting.Budget) int { return cmp.Compare(b.Usage, a.Usage) })
		if len(budgets) == 0 {
			budgets = []accounting.Budget{{Holder: limit.Rule.Subject}}
		}
		if limit.Rule.Per == rctl.Process && limit.Rule.Subject.Kind != rctl.Process {
			budgets = budgets[:1]
			budgets[0].Holder = rctl.Subject{Kind: rctl.Process, Name: largestName}
		}
		folded[i].Budgets = budgets[:1:1]
		for _, budget := range budgets[1:] {
			extras = append(extras, extra{i, budget, budget.Usage / float64(max(limit.Rule.Amount, 1))})
		}
	}
	slices.SortStableFunc(extras, func(a, b extra) int { return cmp.Compare(b.share, a.share) })
	hasOther := map[int]bool{}
	for rank, e := range extras {
		if rank >= capacity {
			if hasOther[e.limit] {
				continue
			}
			hasOther[e.limit] = true
			e.budget.Holder = rctl.Subject{Kind: e.budget.Holder.Kind, Name: otherName}
		}
		folded[e.limit].Budgets = append(folded[e.limit].Budgets, e.budget)
	}
	return folded
}

func collectRules(out chan<- prometheus.Metric, limits []accounting.Limit, names subjectNames) {
	for _, limit := range limits {
		rule := limit.Rule
		text, resource, action := rule.String(), rule.Resource.String(), rule.Action.String()
		out <- prometheus.MustNewConstMetric(ruleMatchesDesc, prometheus.CounterValue, float64(limit.Matches), text, resource, action)
		for _, budget := range limit.Budgets {
			labels := []string{text, resource, action, budget.Holder.Kind.String(), names.of(budget.Holder)}
			out <- prometheus.MustNewConstMetric(ruleLimitDesc, prometheus.GaugeValue, inBaseUnit(rule.Resource, float64(rule.Amount)), labels...)
			out <- prometheus.MustNewConstMetric(ruleUsageDesc, prometheus.GaugeValue, inBaseUnit(rule.Resource, budget.Usage), labels...)
		}
	}
}
