package metrics

import (
	"cmp"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
)

type cgroupFamily struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func newCgroupFamily(name, help string, labels prometheus.Labels) cgroupFamily {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	return cgroupFamily{prometheus.NewDesc(name, help, []string{"cgroup"}, labels), kind}
}

func pressureFamily(resource, stalled string) cgroupFamily {
	return newCgroupFamily("corral_cgroup_pressure_seconds_total", "Time that some or all of a cgroup's tasks waited for a resource.",
		prometheus.Labels{"resource": resource, "stalled": stalled})
}

func ioBytesFamily(direction string) cgroupFamily {
	return newCgroupFamily("corral_cgroup_io_bytes_total", "Bytes that a cgroup moved to or from block devices.", prometheus.Labels{"direction": direction})
}

func ioOperationsFamily(direction string) cgroupFamily {
	return newCgroupFamily("corral_cgroup_io_operations_total", "A cgroup's operations on block devices.", prometheus.Labels{"direction": direction})
}

var cgroupFamilies = map[cgroupfs.Figure]cgroupFamily{
	cgroupfs.CPUSeconds:             newCgroupFamily("corral_cgroup_cpu_seconds_total", "CPU time of a cgroup.", nil),
	cgroupfs.CPUThrottledSeconds:    newCgroupFamily("corral_cgroup_cpu_throttled_seconds_total", "Time that a cgroup was held by its CPU quota.", nil),
	cgroupfs.CPUThrottledPeriods:    newCgroupFamily("corral_cgroup_cpu_throttled_periods_total", "Periods in which a cgroup used up its CPU quota.", nil),
	cgroupfs.CPULimitCores:          newCgroupFamily("corral_cgroup_cpu_limit_cores", "A cgroup's CPU quota, if it has one.", nil),
	cgroupfs.MemoryBytes:            newCgroupFamily("corral_cgroup_memory_bytes", "Memory charged to a cgroup, page cache included.", nil),
	cgroupfs.MemoryLimitBytes:       newCgroupFamily("corral_cgroup_memory_limit_bytes", "A cgroup's memory limit, if it has one.", nil),
	cgroupfs.OOMKills:               newCgroupFamily("corral_cgroup_oom_kills_total", "Processes of a cgroup killed for want of memory.", nil),
	cgroupfs.Tasks:                  newCgroupFamily("corral_cgroup_tasks", "Threads in a cgroup.", nil),
	cgroupfs.TaskLimit:              newCgroupFamily("corral_cgroup_task_limit", "A cgroup's limit on threads, if it has one.", nil),
	cgroupfs.RefusedForks:           newCgroupFamily("corral_cgroup_refused_forks_total", "Forks and threads that a cgroup's limit on threads refused.", nil),
	cgroupfs.ReadBytes:              ioBytesFamily("read"),
	cgroupfs.WrittenBytes:           ioBytesFamily("write"),
	cgroupfs.Reads:                  ioOperationsFamily("read"),
	cgroupfs.Writes:                 ioOperationsFamily("write"),
	cgroupfs.CPUSomeStallSeconds:    pressureFamily("cpu", "some"),
	cgroupfs.CPUFullStallSeconds:    pressureFamily("cpu", "full"),
	cgroupfs.MemorySomeStallSeconds: pressureFamily("memory", "some"),
	cgroupfs.MemoryFullStallSeconds: pressureFamily("memory", "full"),
	cgroupfs.IOSomeStallSeconds:     pressureFamily("io", "some"),
	cgroupfs.IOFullStallSeconds:     pressureFamily("io", "full"),
}

var (
	cgroupsDesc = prometheus.NewDesc("corral_cgroups", "Cgroups that are declared, or were made for a rule.", nil, nil)
	repairsDesc = prometheus.NewDesc("corral_cgroup_repairs_total", "Cgroups and settings put back after something else changed them.", nil, nil)
)

// NewCgroups exports the managed cgroups, and those of the units that have limits. A maxCgroups of 0 is the default.
func NewCgroups(manager *hierarchy.Manager, units func() []string, maxCgroups int) prometheus.Collector {
	admitted := &admission[string]{capacity: cmp.Or(max(maxCgroups, 0), DefaultMaxSubjects)}
	descs := []*prometheus.Desc{cgroupsDesc, repairsDesc}
	for _, family := range cgroupFamilies {
		descs = append(descs, family.desc)
	}
	return collector{descs, func(out chan<- prometheus.Metric) {
		groups := manager.Groups()
		managed := len(groups)
		out <- prometheus.MustNewConstMetric(cgroupsDesc, prometheus.GaugeValue, float64(managed))
		out <- prometheus.MustNewConstMetric(repairsDesc, prometheus.CounterValue, float64(manager.Repairs()))
		for _, cgroup := range units() {
			if !slices.ContainsFunc(groups[:managed], func(g hierarchy.Group) bool { return g.Cgroup == cgroup }) {
				groups = append(groups, hierarchy.Group{Cgroup: cgroup, Pattern: cgroup, Mounts: cgroupfs.Mounts{manager.Mounts().Unified()}})
			}
		}
		for cgroup, usage := range foldCgroups(groups, admitted, hierarchy.Group.Usage) {
			for figure, value := range usage {
				if family, exported := cgroupFamilies[figure]; exported {
					out <- prometheus.MustNewConstMetric(family.desc, family.kind, value, label(cgroup))
				}
			}
		}
	}}
}

// foldCgroups sums the cgroups that are past the cap or made for one process. Only their gauges
// are summed: a sum of counters would fall, and so look like a reset, whenever one departed.
func foldCgroups(groups []hierarchy.Group, admitted *admission[string], read func(hierarchy.Group) cgroupfs.Usage) map[string]cgroupfs.Usage {
	var declared, made []string
	for _, group := range groups {
		if group.Pattern == "" {
			declared = append(declared, group.Cgroup)
		} else if !group.IsPerProcess() {
			made = append(made, group.Cgroup)
		}
	}
	in := admitted.update(append(declared, made...))
	folded := map[string]cgroupfs.Usage{otherName: {}}
	for _, group := range groups {
		usage := read(group)
		if in[group.Cgroup] {
			folded[group.Cgroup] = usage
			continue
		}
		for _, gauge := range []cgroupfs.Figure{cgroupfs.MemoryBytes, cgroupfs.Tasks} {
			if value, has := usage[gauge]; has {
				folded[otherName][gauge] += value
			}
		}
	}
	return folded
}
