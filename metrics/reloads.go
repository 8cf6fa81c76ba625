package metrics

import (
	"sync/atomic"
	"time"

	"corral/accounting/ruledb"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	reloadOKDesc = prometheus.NewDesc("corral_config_last_reload_successful",
		"Whether the last attempt to load the files succeeded.", nil, nil)
	reloadTimeDesc = prometheus.NewDesc("corral_config_last_reload_success_timestamp_seconds",
		"When the files in force were loaded.", nil, nil)
	fallbackDesc = prometheus.NewDesc("corral_config_fallback",
		"Whether the daemon started on something other than its files, which are refused.", nil, nil)
)

// Reloads collects the outcome of the last load of the files. The zero value is ready.
type Reloads struct {
	refused   atomic.Bool
	fellBack  atomic.Bool
	succeeded atomic.Int64
}

// Succeeded records a start or a reload.
func (r *Reloads) Succeeded() {
	r.succeeded.Store(time.Now().UnixMilli())
	r.refused.Store(false)
	r.fellBack.Store(false)
}

// FellBack records a start on something other than the files.
func (r *Reloads) FellBack() {
	r.Succeeded()
	r.refused.Store(true)
	r.fellBack.Store(true)
}

// IsOnFallback reports whether the files have been refused ever since the start.
func (r *Reloads) IsOnFallback() bool { return r.fellBack.Load() }

// Refused records a reload that changed nothing.
func (r *Reloads) Refused() { r.refused.Store(true) }

// LastWasRefused reports whether the files on disk may differ from those in force.
func (r *Reloads) LastWasRefused() bool { return r.refused.Load() }

// Describe implements prometheus.Collector.
func (r *Reloads) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(r, out) }

// Collect implements prometheus.Collector.
func (r *Reloads) Collect(out chan<- prometheus.Metric) {
	successful := 1.0
	if r.refused.Load() {
		successful = 0
	}
	fallback := 0.0
	if r.fellBack.Load() {
		fallback = 1
	}
	out <- prometheus.MustNewConstMetric(fallbackDesc, prometheus.GaugeValue, fallback)
	out <- prometheus.MustNewConstMetric(reloadOKDesc, prometheus.GaugeValue, successful)
	out <- prometheus.MustNewConstMetric(reloadTimeDesc, prometheus.GaugeValue, float64(r.succeeded.Load())/1000)
}

// NewDrift exports how what is in force differs from the files.
func NewDrift(pending func() map[string]bool, overrides func() []ruledb.Override) prometheus.Collector {
	pendingDesc := prometheus.NewDesc("corral_config_pending", "Whether a file, or its directory, has edits that are not loaded.", []string{"file"}, nil)
	overridesDesc := prometheus.NewDesc("corral_rule_overrides", "Rules that the rctl command has added, replaced or removed.", []string{"kind"}, nil)
	return collector{[]*prometheus.Desc{pendingDesc, overridesDesc}, func(out chan<- prometheus.Metric) {
		for file, is := range pending() {
			out <- prometheus.MustNewConstMetric(pendingDesc, prometheus.GaugeValue, map[bool]float64{true: 1}[is], file)
		}
		counts := map[string]float64{ruledb.Added: 0, ruledb.Replaced: 0, ruledb.Removed: 0}
		for _, o := range overrides() {
			counts[o.Kind]++
		}
		for kind, count := range counts {
			out <- prometheus.MustNewConstMetric(overridesDesc, prometheus.GaugeValue, count, kind)
		}
	}}
}
