package metrics

import (
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"corral/accounting"
	"corral/rules/rctl"
)

type usageFamily struct {
	desc      *prometheus.Desc
	isCounter bool
}

func newUsageFamily(name, help string) usageFamily {
	return usageFamily{prometheus.NewDesc(name, help, []string{"name", "resource", "subject"}, nil), strings.HasSuffix(name, "_total")}
}

// usageFamilies is indexed by rctl.Unit.
var usageFamilies = [...]usageFamily{
	rctl.Count:               newUsageFamily("corral_usage_objects", "Processes, threads, descriptors, terminals and SysV objects that a subject holds."),
	rctl.Bytes:               newUsageFamily("corral_usage_bytes", "Memory, swap, core dumps and SysV storage of a subject."),
	rctl.Seconds:             newUsageFamily("corral_usage_seconds_total", "CPU and wall-clock time of a subject's processes, living and dead."),
	rctl.Percent:             newUsageFamily("corral_usage_cores", "A subject's recent CPU use; 1 is a pcpu of 100."),
	rctl.BytesPerSecond:      newUsageFamily("corral_usage_bytes_per_second", "A subject's recent rate of reading and writing."),
	rctl.OperationsPerSecond: newUsageFamily("corral_usage_operations_per_second", "A subject's recent rate of read and write operations."),
}

// foldSubjects sums those past the cap into one subject of each kind.
func foldSubjects(subjects []accounting.SubjectUsage, admitted *admission[rctl.Subject]) []accounting.SubjectUsage {
	present := make([]rctl.Subject, len(subjects))
	for i := range subjects {
		present[i] = subjects[i].Subject
	}
	in := admitted.update(present)
	var others [rctl.Jail + 1]accounting.SubjectUsage
	folded := make([]accounting.SubjectUsage, 0, len(in)+len(others))
	for _, s := range subjects {
		if in[s.Subject] && s.Subject.Name != otherName {
			folded = append(folded, s)
			continue
		}
		other := &others[s.Subject.Kind]
		other.Subject = rctl.Subject{Kind: s.Subject.Kind, Name: otherName}
		for resource, amount := range s.Usage {
			other.Usage[resource] += amount
		}
	}
	for _, other := range others {
		if other.Subject.Kind != 0 {
			folded = append(folded, other)
		}
	}
	return folded
}

// usageSeries shares its label pairs with its neighbours. These are nearly all the series of a
// scrape, and a constant metric would allocate its own.
type usageSeries struct {
	family *usageFamily
	labels [3]*dto.LabelPair
	value  float64
}

func (s *usageSeries) Desc() *prometheus.Desc { return s.family.desc }

func (s *usageSeries) Write(out *dto.Metric) error {
	out.Label = s.labels[:]
	if s.family.isCounter {
		out.Counter = &dto.Counter{Value: &s.value}
	} else {
		out.Gauge = &dto.Gauge{Value: &s.value}
	}
	return nil
}

// collectUsage sends the series in the order that the registry sorts them into, which makes that cheap.
func collectUsage(out chan<- prometheus.Metric, subjects []accounting.SubjectUsage, names subjectNames) {
	pair := func(name, value string) *dto.LabelPair { return &dto.LabelPair{Name: &name, Value: &value} }
	var resources []rctl.Resource
	var resourcePairs [rctl.NumResources]*dto.LabelPair
	for resource := range rctl.Resource(rctl.NumResources) {
		resources, resourcePairs[resource] = append(resources, resource), pair("resource", resource.String())
	}
	slices.SortFunc(resources, func(a, b rctl.Resource) int { return strings.Compare(a.String(), b.String()) })
	slices.SortFunc(subjects, func(a, b accounting.SubjectUsage) int {
		return strings.Compare(names.of(a.Subject), names.of(b.Subject))
	})

	for _, s := range subjects {
		name, kind := pair("name", names.of(s.Subject)), pair("subject", s.Subject.Kind.String())
		series := new([rctl.NumResources]usageSeries)
		for _, r := range resources {
			series[r] = usageSeries{&usageFamilies[r.Unit()], [...]*dto.LabelPair{name, resourcePairs[r], kind}, inBaseUnit(r, s.Usage[r])}
			out <- &series[r]
		}
	}
}
