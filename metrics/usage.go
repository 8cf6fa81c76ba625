package metrics

import (
	"cmp"
	"slices"
	"strings"

	dto "github.com/prometheus/client_model/go"

	"corral/accounting"
	"corral/accounting/containers"
	"corral/rules/rctl"
)

type usageFamily struct{ name, help string }

// usageFamilies is indexed by rctl.Unit.
var usageFamilies = [...]usageFamily{
	rctl.Count:               {"corral_usage_objects", "Processes, threads, descriptors, terminals and SysV objects that a subject holds."},
	rctl.Bytes:               {"corral_usage_bytes", "Memory, swap, core dumps and SysV storage of a subject."},
	rctl.Seconds:             {"corral_usage_seconds_total", "CPU and wall-clock time of a subject's processes, living and dead."},
	rctl.Percent:             {"corral_usage_cores", "A subject's recent CPU use; 1 is a pcpu of 100."},
	rctl.BytesPerSecond:      {"corral_usage_bytes_per_second", "A subject's recent rate of reading and writing."},
	rctl.OperationsPerSecond: {"corral_usage_operations_per_second", "A subject's recent rate of read and write operations."},
}

// foldSubjects sums those past the cap into one subject of each kind.
func foldSubjects(subjects []accounting.SubjectUsage, admitted *admission[rctl.Subject], counters *ratchets) []accounting.SubjectUsage {
	present := make([]rctl.Subject, len(subjects))
	for i := range subjects {
		present[i] = subjects[i].Subject
	}
	in := admitted.update(present)
	isOwn := func(subject rctl.Subject) bool { return in[subject] && subject.Name != otherName }
	counters.apply(subjects, isOwn)
	var others [rctl.Jail + 1]accounting.SubjectUsage
	folded := make([]accounting.SubjectUsage, 0, len(in)+len(others))
	for _, s := range subjects {
		if isOwn(s.Subject) {
			folded = append(folded, s)
			continue
		}
		other := &others[s.Subject.Kind]
		other.Subject = otherOf(s.Subject)
		for resource, amount := range s.Usage {
			other.Usage[resource] += amount
		}
	}
	for _, other := range others {
		if other.Subject.Kind != 0 {
			for _, resource := range cumulative {
				other.Usage[resource] = counters.others[timeSeries{other.Subject, resource}]
			}
			folded = append(folded, other)
		}
	}
	return folded
}

// usageSeries is one allocation, and shares its label pairs with its neighbours.
type usageSeries struct {
	metric dto.Metric
	gauge  dto.Gauge
	labels [3]*dto.LabelPair
	value  float64
}

// blankSeries returns every series of so many subjects, yet without a subject or a value.
func blankSeries(subjects int) [][rctl.NumResources]usageSeries {
	blank := make([][rctl.NumResources]usageSeries, subjects)
	for r := range rctl.Resource(rctl.NumResources) {
		resource := labelPair("resource", r.String())
		for i := range blank {
			series := &blank[i][r]
			series.labels[1], series.metric.Label = resource, series.labels[:]
			if r.Unit() == rctl.Seconds {
				series.metric.Counter = &dto.Counter{Value: &series.value}
			} else {
				series.gauge.Value, series.metric.Gauge = &series.value, &series.gauge
			}
		}
	}
	return blank
}

var podLabels = []string{"namespace", "pod"}

// podLabelsOf returns as many of their values as a subject has.
func podLabelsOf(subject rctl.Subject) []string {
	switch namespace, pod := containers.PodOf(subject.Name); {
	case subject.Kind != rctl.Jail || namespace == "":
		return nil
	case pod == "":
		return []string{label(namespace)}
	default:
		return []string{label(namespace), label(pod)}
	}
}

func labelPair(name, value string) *dto.LabelPair { return &dto.LabelPair{Name: &name, Value: &value} }

// gatherUsage builds its families itself. They are nearly all of a scrape, and a registry's check
// of each series would add a third to its time.
func gatherUsage(subjects []accounting.SubjectUsage, names subjectNames, blank [][rctl.NumResources]usageSeries) []*dto.MetricFamily {
	if len(subjects) == 0 {
		return nil
	}
	families := make([]*dto.MetricFamily, len(usageFamilies))
	for unit, family := range usageFamilies {
		families[unit] = &dto.MetricFamily{Name: &family.name, Help: &family.help, Type: dto.MetricType_GAUGE.Enum()}
	}
	families[rctl.Seconds].Type = dto.MetricType_COUNTER.Enum()

	var resources []rctl.Resource
	for resource := range rctl.Resource(rctl.NumResources) {
		resources = append(resources, resource)
	}
	slices.SortFunc(resources, func(a, b rctl.Resource) int { return strings.Compare(a.String(), b.String()) })

	ordered := inLabelOrder(subjects, names)
	for i, s := range ordered {
		if len(blank) == 0 {
			blank = blankSeries(len(ordered) - i)
		}
		name, kind := labelPair("name", names.of(s.Subject)), labelPair("subject", s.Subject.Kind.String())
		var ofPod []*dto.LabelPair
		for i, value := range podLabelsOf(s.Subject) {
			ofPod = append(ofPod, labelPair(podLabels[i], value))
		}
		for _, r := range resources {
			series, family := &blank[0][r], families[r.Unit()]
			series.labels[0], series.labels[2], series.value = name, kind, inBaseUnit(r, s.Usage[r])
			if ofPod != nil {
				series.metric.Label = slices.Insert(series.labels[:], 1, ofPod...)
			}
			family.Metric = append(family.Metric, &series.metric)
		}
		blank = blank[1:]
	}
	return families
}

// inLabelOrder keeps the first of subjects whose labels are equal, since a series may appear once.
func inLabelOrder(subjects []accounting.SubjectUsage, names subjectNames) []*accounting.SubjectUsage {
	ordered := make([]*accounting.SubjectUsage, len(subjects))
	for i := range subjects {
		ordered[i] = &subjects[i]
	}
	compare := func(a, b *accounting.SubjectUsage) int {
		return cmp.Or(strings.Compare(names.of(a.Subject), names.of(b.Subject)), strings.Compare(a.Subject.Kind.String(), b.Subject.Kind.String()))
	}
	slices.SortStableFunc(ordered, compare)
	return slices.CompactFunc(ordered, func(a, b *accounting.SubjectUsage) bool { return compare(a, b) == 0 })
}
