package metrics

import (
	"cmp"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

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

var cgroupFamilies = map[hierarchy.Figure]cgroupFamily{
	hierarchy.CPUSeconds:             newCgroupFamily("corral_cgroup_cpu_seconds_total", "CPU time of a cgroup.", nil),
	hierarchy.CPUThrottledSeconds:    newCgroupFamily("corral_cgroup_cpu_throttled_seconds_total", "Time that a cgroup was held by its CPU quota.", nil),
	hierarchy.CPUThrottledPeriods:    newCgroupFamily("corral_cgroup_cpu_throttled_periods_total", "Periods in which a cgroup used up its CPU quota.", nil),
	hierarchy.CPULimitCores:          newCgroupFamily("corral_cgroup_cpu_limit_cores", "A cgroup's CPU quota, if it has one.", nil),
	hierarchy.MemoryBytes:            newCgroupFamily("corral_cgroup_memory_bytes", "Memory charged to a cgroup, page cache included.", nil),
	hierarchy.MemoryLimitBytes:       newCgroupFamily("corral_cgroup_memory_limit_bytes", "A cgroup's memory limit, if it has one.", nil),
	hierarchy.OOMKills:               newCgroupFamily("corral_cgroup_oom_kills_total", "Processes of a cgroup killed for want of memory.", nil),
	hierarchy.Tasks:                  newCgroupFamily("corral_cgroup_tasks", "Threads in a cgroup.", nil),
	hierarchy.TaskLimit:              newCgroupFamily("corral_cgroup_task_limit", "A cgroup's limit on threads, if it has one.", nil),
	hierarchy.ReadBytes:              ioBytesFamily("read"),
	hierarchy.WrittenBytes:           ioBytesFamily("write"),
	hierarchy.Reads:                  ioOperationsFamily("read"),
	hierarchy.Writes:                 ioOperationsFamily("write"),
	hierarchy.CPUSomeStallSeconds:    pressureFamily("cpu", "some"),
	hierarchy.CPUFullStallSeconds:    pressureFamily("cpu", "full"),
	hierarchy.MemorySomeStallSeconds: pressureFamily("memory", "some"),
	hierarchy.MemoryFullStallSeconds: pressureFamily("memory", "full"),
	hierarchy.IOSomeStallSeconds:     pressureFamily("io", "some"),
	hierarchy.IOFullStallSeconds:     pressureFamily("io", "full"),
}

var (
	cgroupsDesc = prometheus.NewDesc("corral_cgroups", "Cgroups that are declared, or were made for a rule.", nil, nil)
	repairsDesc = prometheus.NewDesc("corral_cgroup_repairs_total", "Cgroups and settings put back after something else changed them.", nil, nil)
)

// NewCgroups exports the managed cgroups. A maxCgroups of 0 is the default.
func NewCgroups(manager *hierarchy.Manager, maxCgroups int) prometheus.Collector {
	admitted := &admission[string]{capacity: cmp.Or(max(maxCgroups, 0), DefaultMaxSubjects)}
	descs := []*prometheus.Desc{cgroupsDesc, repairsDesc}
	for _, family := range cgroupFamilies {
		descs = append(descs, family.desc)
	}
	return collector{descs, func(out chan<- prometheus.Metric) {
		groups := manager.Groups()
		out <- prometheus.MustNewConstMetric(cgroupsDesc, prometheus.GaugeValue, float64(len(groups)))
		out <- prometheus.MustNewConstMetric(repairsDesc, prometheus.CounterValue, float64(manager.Repairs()))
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
func foldCgroups(groups []hierarchy.Group, admitted *admission[string], read func(hierarchy.Group) hierarchy.Usage) map[string]hierarchy.Usage {
	var declared, made []string
	for _, group := range groups {
		if group.Pattern == "" {
			declared = append(declared, group.Cgroup)
		} else if !group.IsPerProcess() {
			made = append(made, group.Cgroup)
		}
	}
	in := admitted.update(append(declared, made...))
	folded := map[string]hierarchy.Usage{otherName: {}}
	for _, group := range groups {
		usage := read(group)
		if in[group.Cgroup] {
			folded[group.Cgroup] = usage
			continue
		}
		for _, gauge := range []hierarchy.Figure{hierarchy.MemoryBytes, hierarchy.Tasks} {
			if value, has := usage[gauge]; has {
				folded[otherName][gauge] += value
			}
		}
	}
	return folded
}
