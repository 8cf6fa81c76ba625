package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"corral/loader"
)

// mapFamilies are the occupancy metrics of the maps in one pin directory.
type mapFamilies struct{ entries, capacity *prometheus.Desc }

func newMapFamilies(part string) mapFamilies {
	labels := prometheus.Labels{"part": part}
	return mapFamilies{
		prometheus.NewDesc("corral_bpf_map_entries", "Entries in a BPF map.", []string{"map"}, labels),
		prometheus.NewDesc("corral_bpf_map_max_entries", "Entries that a BPF map can hold.", []string{"map"}, labels),
	}
}

func (f mapFamilies) collect(out chan<- prometheus.Metric, name string, used, capacity int) {
	out <- prometheus.MustNewConstMetric(f.entries, prometheus.GaugeValue, float64(used), name)
	out <- prometheus.MustNewConstMetric(f.capacity, prometheus.GaugeValue, float64(capacity), name)
}

var accountMaps, classifyMaps = newMapFamilies("account"), newMapFamilies("classify")

// NewClassifierMaps exports how full the classifier's maps are.
func NewClassifierMaps(classifier *loader.Classifier) prometheus.Collector {
	return collector{[]*prometheus.Desc{classifyMaps.entries, classifyMaps.capacity}, func(out chan<- prometheus.Metric) {
		all, err := classifier.Occupancy()
		if err != nil {
			out <- prometheus.NewInvalidMetric(classifyMaps.entries, err)
			return
		}
		for _, m := range all {
			classifyMaps.collect(out, m.Map, m.Used, m.Capacity)
		}
	}}
}
