package cgroupfs

import (
	"strconv"
	"strings"
)

// Figure is one measure of a cgroup, in seconds, bytes or a count.
type Figure int

// Tasks, MemoryBytes and the limits are gauges; the rest only grow.
const (
	CPUSeconds Figure = iota
	CPUThrottledSeconds
	CPUThrottledPeriods
	CPULimitCores
	MemoryBytes
	MemoryLimitBytes
	OOMKills
	Tasks
	TaskLimit
	RefusedForks
	ReadBytes
	WrittenBytes
	Reads
	Writes
	CPUSomeStallSeconds
	CPUFullStallSeconds
	MemorySomeStallSeconds
	MemoryFullStallSeconds
	IOSomeStallSeconds
	IOFullStallSeconds
)

// Usage holds the figures that the kernel offers for a cgroup. A limit that is not set is absent.
type Usage map[Figure]float64

// ReadUsage sums a cgroup's figures over the hierarchies.
func ReadUsage(mounts Mounts, cgroup string) Usage {
	u := Usage{}
	for _, m := range mounts {
		read := func(file string) string {
			text, _ := m.Read(cgroup, file)
			return text
		}
		if m.Version == 2 {
			u.readV2(read)
		} else {
			u.readV1(m, read)
		}
		if m.Has("pids") {
			u.add(Tasks, read("pids.current"), 1)
			if u.add(TaskLimit, read("pids.max"), 1); u[TaskLimit] > 0 {
				refused, _ := m.RefusedForks(cgroup)
				u[RefusedForks] = float64(refused)
			}
		}
	}
	return u
}

func (u Usage) readV2(read func(file string) string) {
	cpu := read("cpu.stat")
	u.add(CPUSeconds, ValueAfter(cpu, "usage_usec"), 1e6)
	u.add(CPUThrottledSeconds, ValueAfter(cpu, "throttled_usec"), 1e6)
	u.add(CPUThrottledPeriods, ValueAfter(cpu, "nr_throttled"), 1)
	quota, period, _ := strings.Cut(read("cpu.max"), " ")
	u.addCores(quota, period)
	u.add(MemoryBytes, read("memory.current"), 1)
	u.add(MemoryLimitBytes, read("memory.max"), 1)
	u.add(OOMKills, ValueAfter(read("memory.events"), "oom_kill"), 1)
	for pair := range strings.FieldsSeq(read("io.stat")) {
		key, value, _ := strings.Cut(pair, "=")
		if figure, known := ioFigures[key]; known {
			u.add(figure, value, 1)
		}
	}
	for file, some := range pressureFigures {
		for line := range strings.Lines(read(file)) {
			_, total, _ := strings.Cut(strings.TrimSpace(line), "total=")
			if strings.HasPrefix(line, "some") {
				u.add(some, total, 1e6)
			} else {
				u.add(some+1, total, 1e6)
			}
		}
	}
}

var (
	ioFigures       = map[string]Figure{"rbytes": ReadBytes, "wbytes": WrittenBytes, "rios": Reads, "wios": Writes}
	pressureFigures = map[string]Figure{
		"cpu.pressure": CPUSomeStallSeconds, "memory.pressure": MemorySomeStallSeconds, "io.pressure": IOSomeStallSeconds,
	}
)

func (u Usage) readV1(m *Mount, read func(file string) string) {
	if m.Has("cpuacct") {
		u.add(CPUSeconds, read("cpuacct.usage"), 1e9)
	}
	if m.Has("cpu") {
		cpu := read("cpu.stat")
		u.add(CPUThrottledSeconds, ValueAfter(cpu, "throttled_time"), 1e9)
		u.add(CPUThrottledPeriods, ValueAfter(cpu, "nr_throttled"), 1)
		u.addCores(read("cpu.cfs_quota_us"), read("cpu.cfs_period_us"))
	}
	if m.Has("memory") {
		u.add(MemoryBytes, read("memory.usage_in_bytes"), 1)
		if u.add(MemoryLimitBytes, read("memory.limit_in_bytes"), 1); u[MemoryLimitBytes] > 1<<62 {
			delete(u, MemoryLimitBytes)
		}
		u.add(OOMKills, ValueAfter(read("memory.oom_control"), "oom_kill"), 1)
	}
	if m.Has("blkio") {
		u.addByDirection(read("blkio.throttle.io_service_bytes_recursive"), ReadBytes, WrittenBytes)
		u.addByDirection(read("blkio.throttle.io_serviced_recursive"), Reads, Writes)
	}
}

// add skips what is not a plain number: an absent file, max or -1.
func (u Usage) add(figure Figure, text string, perUnit float64) {
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		u[figure] += float64(n) / perUnit
	}
}

func (u Usage) addCores(quota, period string) {
	if micros, _ := strconv.ParseUint(period, 10, 64); micros > 0 {
		u.add(CPULimitCores, quota, float64(micros))
	}
}

func (u Usage) addByDirection(table string, read, write Figure) {
	for line := range strings.Lines(table) {
		switch fields := strings.Fields(line); {
		case len(fields) != 3:
		case fields[1] == "Read":
			u.add(read, fields[2], 1)
		case fields[1] == "Write":
			u.add(write, fields[2], 1)
		}
	}
}
