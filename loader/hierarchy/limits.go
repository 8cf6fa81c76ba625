package hierarchy

import (
	"fmt"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// Limits are ceilings on one cgroup. Zero means none.
type Limits struct {
	// CPUPercent is of one CPU. CPUTenths are of a percent, and only for v2.
	CPUPercent, CPUTenths uint64
	// On v1, MemoryHigh is refused and SwapMax needs MemoryMax.
	MemoryMax, MemoryHigh, SwapMax uint64
	IO                             []IOLimit
	// Tasks counts threads too.
	Tasks uint64
}

// IOLimit is the ceilings for one disk, such as "8:0".
type IOLimit struct {
	Device                                 string
	ReadBPS, WriteBPS, ReadIOPS, WriteIOPS uint64
}

// limitsMarker is a file in the state directory that says that limits may exist, so that a start
// without any need not search every cgroup.
const limitsMarker = "capped"

// filesOn returns the limits that fall to one hierarchy.
func (c Limits) filesOn(m *cgroupfs.Mount, mounts cgroupfs.Mounts) ([]cgroupfs.Limit, error) {
	var limits []cgroupfs.Limit
	var problem error
	add := func(ceiling uint64, v2 cgconfig.Knob, v1File string) {
		switch owner := mounts.Owner(v2.Controller()); {
		case ceiling == 0:
		case owner == nil:
			problem = fmt.Errorf("no mounted hierarchy has the %s controller", v2.Controller())
		case owner != m:
		case m.Version == 2:
			limits = append(limits, cgroupfs.Limit{Knob: v2, Ceiling: ceiling})
		case v1File == "":
			problem = fmt.Errorf("cgroup v1 has nothing like %s", v2.File)
		default:
			limits = append(limits, cgroupfs.Limit{Knob: cgconfig.Knob{File: v1File, Entry: v2.Entry}, Ceiling: ceiling})
		}
	}
	if c.CPUTenths == 0 || c.CPUPercent > 0 && c.CPUPercent <= c.CPUTenths/10 {
		add(c.CPUPercent, cgconfig.Knob{File: "cpu.max"}, "cpu.cfs_quota_us")
	} else if add(c.CPUTenths, cgconfig.Knob{File: "cpu.max"}, ""); len(limits) > 0 {
		limits[0].InTenths = true
	}
	add(c.MemoryMax, cgconfig.Knob{File: "memory.max"}, "memory.limit_in_bytes")
	add(c.MemoryHigh, cgconfig.Knob{File: "memory.high"}, "")
	add(c.Tasks, cgconfig.Knob{File: "pids.max"}, "pids.max")
	if m.Version == 1 && c.MemoryMax > 0 && c.SwapMax > 0 {
		add(c.MemoryMax+c.SwapMax, cgconfig.Knob{File: "memory.swap.max"}, "memory.memsw.limit_in_bytes")
	} else {
		add(c.SwapMax, cgconfig.Knob{File: "memory.swap.max"}, "")
	}
	for _, disk := range c.IO {
		field := func(name string) cgconfig.Knob { return cgconfig.Knob{File: "io.max", Entry: disk.Device, Field: name} }
		add(disk.ReadBPS, field("rbps"), "blkio.throttle.read_bps_device")
		add(disk.WriteBPS, field("wbps"), "blkio.throttle.write_bps_device")
		add(disk.ReadIOPS, field("riops"), "blkio.throttle.read_iops_device")
		add(disk.WriteIOPS, field("wiops"), "blkio.throttle.write_iops_device")
	}
	return limits, problem
}
