package metrics

import (
	"cmp"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"corral/accounting"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/rules/rctl"
)

// largestName labels the total of a rule per process, which has no series for each pid.
const largestName = "(largest)"

var (
	totalLabels     = []string{"rule", "resource", "action", "subject", "name"}
	ruleLimitDescs  = totalDescs("corral_rule_limit", "A rule's amount, in the base unit of its resource.")
	ruleUsageDescs  = totalDescs("corral_rule_usage", "The total that a rule's amount is compared with, in the same unit.")
	ruleMatchesDesc = prometheus.NewDesc("corral_rule_matches_total",
		"Times that a rule's amount was passed and its action taken.", totalLabels[:3], nil)
)

// totalDescs has one for each number of podLabels.
func totalDescs(name, help string) (descs []*prometheus.Desc) {
	for count := range len(podLabels) + 1 {
		descs = append(descs, prometheus.NewDesc(name, help, slices.Concat(totalLabels, podLabels[:count]), nil))
	}
	return descs
}

// foldTotals leaves each rule its fullest total, and shares capacity among the rest, those
// nearest to their amount first. The fullest of a rule's remainder stands for all of it.
func foldTotals(limits []accounting.Limit, capacity int) []accounting.Limit {
	type extra struct {
		limit int
		total usage.Total
		share float64
	}
	var extras []extra
	folded := slices.Clone(limits)
	for i, limit := range limits {
		totals := slices.SortedStableFunc(slices.Values(limit.Totals), func(a, b usage.Total) int { return cmp.Compare(b.Usage, a.Usage) })
		if len(totals) == 0 {
			totals = []usage.Total{{Subject: limit.Rule.Subject}}
		}
		if limit.Rule.Per == rctl.Process && limit.Rule.Subject.Kind != rctl.Process {
			totals = totals[:1]
			totals[0].Subject = rctl.Subject{Kind: rctl.Process, Name: largestName}
		}
		folded[i].Totals = totals[:1:1]
		for _, total := range totals[1:] {
			extras = append(extras, extra{i, total, total.Usage / float64(max(limit.Rule.Amount, 1))})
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
			e.total.Subject = rctl.Subject{Kind: e.total.Subject.Kind, Name: otherName}
		}
		folded[e.limit].Totals = append(folded[e.limit].Totals, e.total)
	}
	return folded
}

func collectRules(out chan<- prometheus.Metric, limits []accounting.Limit, names subjectNames) {
	for _, limit := range limits {
		rule := limit.Rule
		text, resource, action := rule.String(), rule.Resource.String(), rule.Action.String()
		out <- prometheus.MustNewConstMetric(ruleMatchesDesc, prometheus.CounterValue, float64(limit.Matches), text, resource, action)
		for _, total := range limit.Totals {
			ofPod := podLabelsOf(total.Subject)
			labels := append([]string{text, resource, action, total.Subject.Kind.String(), names.of(total.Subject)}, ofPod...)
			out <- prometheus.MustNewConstMetric(ruleLimitDescs[len(ofPod)], prometheus.GaugeValue, inBaseUnit(rule.Resource, float64(rule.Amount)), labels...)
			out <- prometheus.MustNewConstMetric(ruleUsageDescs[len(ofPod)], prometheus.GaugeValue, inBaseUnit(rule.Resource, total.Usage), labels...)
		}
	}
}

// NewUnbound exports the rules that bind nothing. A maxRules of 0 is the default.
func NewUnbound(unbound func() []plan.Unbound, maxRules int) prometheus.Collector {
	desc := prometheus.NewDesc("corral_rule_unbound", "Rules that bind nothing, and why.", []string{"rule", "reason"}, nil)
	return collector{[]*prometheus.Desc{desc}, func(out chan<- prometheus.Metric) {
		counts := map[plan.Unbound]float64{}
		for i, u := range unbound() {
			if i < cmp.Or(max(maxRules, 0), DefaultMaxSubjects) {
				counts[u] = 1
			} else {
				counts[plan.Unbound{Rule: otherName, Reason: u.Reason}]++
			}
		}
		for u, count := range counts {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, count, label(u.Rule), u.Reason)
		}
	}}
}
