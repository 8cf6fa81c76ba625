package systemd

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules/cgconfig"
)

// property is one of systemd's resource settings.
type property struct {
	// name is the one in unit files.
	name string
	kind kind
	// file and field are the setting in cgroup v2.
	file, field string
}

type kind int

const (
	weight kind = iota
	diskWeight
	protection
	// The kinds from here on are ceilings, which mean the same under any parent.
	size
	tasks
	quota
	period
	numberSet
	diskRate
)

var knownProperties = []property{
	{"CPUWeight", weight, "cpu.weight", ""},
	{"CPUQuota", quota, "cpu.max", ""},
	{"CPUQuotaPeriodSec", period, "cpu.max", ""},
	{"AllowedCPUs", numberSet, "cpuset.cpus", ""},
	{"AllowedMemoryNodes", numberSet, "cpuset.mems", ""},
	{"MemoryMin", protection, "memory.min", ""},
	{"MemoryLow", protection, "memory.low", ""},
	{"MemoryHigh", size, "memory.high", ""},
	{"MemoryMax", size, "memory.max", ""},
	{"MemorySwapMax", size, "memory.swap.max", ""},
	{"TasksMax", tasks, "pids.max", ""},
	{"IOWeight", weight, "io.weight", ""},
	{"IODeviceWeight", diskWeight, "io.weight", ""},
	{"IOReadBandwidthMax", diskRate, "io.max", "rbps"},
	{"IOWriteBandwidthMax", diskRate, "io.max", "wbps"},
	{"IOReadIOPSMax", diskRate, "io.max", "riops"},
	{"IOWriteIOPSMax", diskRate, "io.max", "wiops"},
}

func propertyNamed(name string) (property, bool) {
	i := slices.IndexFunc(knownProperties, func(p property) bool { return p.name == name })
	return knownProperties[max(i, 0)], i >= 0
}

func (p property) isByDisk() bool { return p.kind == diskWeight || p.kind == diskRate }

func (p property) isRate() bool { return p.kind == quota || p.kind == diskRate }

// rounded returns the nearest rate at or below that can be set, or else the least.
func (p property) rounded(rate uint64) uint64 {
	if p.kind == quota {
		return max(rate-rate%quotaStep, shortestQuota)
	}
	// io.max refuses 1.
	return max(rate, 2)
}

const (
	infinity = math.MaxUint64
	// A quota is in microseconds a second, and a unit file gives it in hundredths of a percent.
	microseconds, quotaStep = 1_000_000, 100
	defaultPeriod           = 100_000
	// The kernel takes no less in a period, and no period over a second.
	shortestQuota = 1000
)

// amounts is a property's value: one under "", one for each disk, or a set's members. Empty is unset.
type amounts map[string]uint64

// limits has no empty value.
type limits map[property]amounts

// add takes a setting of cgroup v2, and reports whether systemd has a property for it.
func (l limits) add(w cgconfig.Write) (known bool) {
	disk := w.Entry
	if disk == "default" {
		disk = ""
	}
	for _, p := range knownProperties {
		if p.file != w.File || p.field != w.Field || p.isByDisk() != (disk != "") {
			continue
		}
		known = true
		if value := p.fromCgroup(disk, w.Value); len(value) > 0 {
			l[p] = p.tighter(value, l[p])
		}
	}
	return known
}

// ceilingsIn reads those that the kernel has on a cgroup.
func ceilingsIn(unified *cgroupfs.Mount, cgroup string) limits {
	found := limits{}
	for _, p := range knownProperties {
		if p.kind < size {
			continue
		}
		text, _ := unified.Read(cgroup, p.file)
		for line := range strings.Lines(text) {
			knob, value := cgconfig.Knob{File: p.file, Field: p.field}, strings.TrimSpace(line)
			if p.isByDisk() {
				knob.Entry, _, _ = strings.Cut(line, " ")
				value = knob.Pick(line)
			}
			found.add(cgconfig.Write{Knob: knob, Value: value})
		}
	}
	return found
}

func (p property) controller() string { return cgconfig.Knob{File: p.file}.Controller() }

func (p property) fromCgroup(disk, text string) amounts {
	if p.kind == numberSet {
		return parseSet(text)
	}
	first, second, _ := strings.Cut(text, " ")
	amount, err := strconv.ParseUint(first, 10, 64)
	every, _ := strconv.ParseUint(second, 10, 64)
	switch {
	case err != nil && p.kind == protection:
		amount = infinity
	case err != nil, p.kind == period && every == defaultPeriod, p.kind == protection && amount == 0:
		return nil
	case p.kind == period:
		amount = every
	case p.kind == quota:
		amount = max(amount*microseconds/max(every, 1)/quotaStep, 1) * quotaStep
	case p.name != "MemorySwapMax":
		// systemd refuses 0.
		amount = max(amount, 1)
	}
	return amounts{disk: amount}
}

// parseSet reads a list such as "0-3,8", with commas or blanks.
func parseSet(text string) amounts {
	set := amounts{}
	for item := range strings.FieldsSeq(strings.ReplaceAll(text, ",", " ")) {
		from, to, _ := strings.Cut(item, "-")
		first, err := strconv.ParseUint(from, 10, 13)
		last, _ := strconv.ParseUint(cmp.Or(to, from), 10, 13)
		for member := first; err == nil && member <= last; member++ {
			set[strconv.FormatUint(member, 10)] = member
		}
	}
	return set
}

// tighter lets the second value hold where neither is tighter.
func (p property) tighter(first, second amounts) amounts {
	if len(first) == 0 || p.kind == period && len(second) > 0 {
		return second
	}
	merged := maps.Clone(first)
	if p.kind == numberSet && len(second) > 0 {
		maps.DeleteFunc(merged, func(member string, _ uint64) bool { _, shared := second[member]; return !shared })
		if len(merged) == 0 {
			return second
		}
		return merged
	}
	for entry, amount := range second {
		if other, set := merged[entry]; !set || amount < other {
			merged[entry] = amount
		}
	}
	return merged
}

func (l limits) tighten(by limits) {
	for p, value := range by {
		l[p] = p.tighter(value, l[p])
	}
}

// beyond returns the properties that l tightens, with their values after that.
func (l limits) beyond(base limits) limits {
	extra := limits{}
	for p, value := range l {
		if merged := p.tighter(value, base[p]); !maps.Equal(merged, base[p]) {
			extra[p] = merged
		}
	}
	return extra
}

func limitsFromCgroup(ceilings hierarchy.Limits) limits {
	const mostPercent = 1 << 20
	l := limits{}
	for name, amount := range map[string]uint64{
		"CPUQuota": min(ceilings.CPUPercent, mostPercent) * microseconds / 100, "MemoryHigh": ceilings.MemoryHigh, "MemorySwapMax": ceilings.SwapMax,
	} {
		if p, _ := propertyNamed(name); amount > 0 {
			l[p] = amounts{"": amount}
		}
	}
	return l
}

// forCgroup is for a cgroup that the system's manager has no unit for.
func (l limits) forCgroup() hierarchy.Limits {
	amount := func(name, entry string) uint64 {
		p, _ := propertyNamed(name)
		if value, set := l[p][entry]; set {
			// To Limits 0 is no limit, and the kernel rounds 1 byte down.
			return max(value, 1)
		}
		return 0
	}
	const perPercent = microseconds / 100
	ceilings := hierarchy.Limits{
		CPUPercent: (amount("CPUQuota", "") + perPercent - 1) / perPercent, Tasks: amount("TasksMax", ""),
		MemoryMax: amount("MemoryMax", ""), MemoryHigh: amount("MemoryHigh", ""), SwapMax: amount("MemorySwapMax", ""),
	}
	disks := amounts{}
	for p, value := range l {
		if p.kind == diskRate {
			maps.Copy(disks, value)
		}
	}
	for _, disk := range slices.Sorted(maps.Keys(disks)) {
		ceilings.IO = append(ceilings.IO, hierarchy.IOLimit{
			Device: disk, ReadBPS: amount("IOReadBandwidthMax", disk), WriteBPS: amount("IOWriteBandwidthMax", disk),
			ReadIOPS: amount("IOReadIOPSMax", disk), WriteIOPS: amount("IOWriteIOPSMax", disk),
		})
	}
	return ceilings
}
