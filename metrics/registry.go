package metrics

import (
	"errors"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	dto "github.com/prometheus/client_model/go"

	"corral/internal/probe"
)

// Registry gathers from its collectors and, side by side with them, from the limits.
type Registry struct {
	*prometheus.Registry
	limits atomic.Pointer[prometheus.Gatherer]
}

// RegisterLimits takes the result of NewLimits.
func (r *Registry) RegisterLimits(limits prometheus.Gatherer) { r.limits.Store(&limits) }

// Gather is not that of prometheus.Gatherers, which would check every series again.
func (r *Registry) Gather() ([]*dto.MetricFamily, error) {
	var ofLimits, others []*dto.MetricFamily
	var limitsErr, err error
	var gathering sync.WaitGroup
	gathering.Go(func() { others, err = r.Registry.Gather() })
	// On the caller's goroutine, where a panic ends the request and not the daemon.
	if limits := r.limits.Load(); limits != nil {
		ofLimits, limitsErr = (*limits).Gather()
	}
	gathering.Wait()

	all := slices.Concat(ofLimits, others)
	slices.SortStableFunc(all, func(a, b *dto.MetricFamily) int { return strings.Compare(a.GetName(), b.GetName()) })
	var merged []*dto.MetricFamily
	for _, family := range all {
		if last := len(merged) - 1; last >= 0 && merged[last].GetName() == family.GetName() {
			merged[last].Metric = append(merged[last].Metric, family.Metric...)
		} else {
			merged = append(merged, family)
		}
	}
	return merged, errors.Join(err, limitsErr)
}

// NewRegistry returns a registry with the daemon's build, its own use of resources, and its features.
func NewRegistry(version string, features func() []probe.Feature) *Registry {
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name:        "corral_build_info",
		Help:        "Always 1; the labels name the build.",
		ConstLabels: prometheus.Labels{"version": version, "goversion": runtime.Version()},
	})
	build.Set(1)
	degraded := prometheus.NewDesc("corral_feature_degraded",
		"Whether a feature is missing or weakened on this host; `corral status` says why.", []string{"feature"}, nil)

	registry := prometheus.NewRegistry()
	registry.MustRegister(build, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(collector{[]*prometheus.Desc{degraded}, func(out chan<- prometheus.Metric) {
		for _, f := range features() {
			value := 0.0
			if f.Degraded {
				value = 1
			}
			out <- prometheus.MustNewConstMetric(degraded, prometheus.GaugeValue, value, f.Name)
		}
	}})
	return &Registry{Registry: registry}
}

// collector reads its figures at each scrape, so the series of what has gone disappear with it.
type collector struct {
	descs   []*prometheus.Desc
	collect func(chan<- prometheus.Metric)
}

func (c collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		out <- desc
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) { c.collect(out) }

// label makes any bytes a valid label value. Names that differ stay different, since two equal
// series would spoil the scrape.
func label(name string) string {
	if utf8.ValidString(name) && (name == "" || name[0] != '"') {
		return name
	}
	return strconv.Quote(name)
}
