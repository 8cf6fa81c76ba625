package cgconfig

import (
	"fmt"
	"strings"
	"testing"

	"corral/rules/source"
)

func settingsOf(t *testing.T, body string) []Setting {
	t.Helper()
	return mustLoad(t, "group a { cpu { "+body+"; } }").Groups[0].settings()
}

func TestTranslate(t *testing.T) {
	for _, c := range []struct {
		version             int
		given, want, remark string
	}{
		{2, "cpu.shares = 512", "cpu.weight=50", ""},
		{2, "cpu.shares = 2", "cpu.weight=1", ""},
		{2, "cpu.shares = 262144", "cpu.weight=10000", ""},
		{2, "cpu.weight = 7; cpu.shares = 512", "cpu.weight=7", ""},
		{2, "cpu.cfs_quota_us = 5000", "cpu.max=5000 100000", ""},
		{2, "cpu.cfs_burst_us = 9; cpu.cfs_quota_us = -1; cpu.cfs_period_us = 2000", "cpu.max=max 2000, cpu.max.burst=9", ""},
		{2, "memory.memsw.limit_in_bytes = 3k; memory.limit_in_bytes = 2K", "memory.swap.max=1024, memory.max=2048", ""},
		{2, "memory.limit_in_bytes = 9223372036854771712; memory.memsw.limit_in_bytes = -1", "memory.max=max, memory.swap.max=max", ""},
		{2, "memory.memsw.limit_in_bytes = 1k", "", "warning: .*needs memory.limit_in_bytes"},
		{2, "memory.memsw.limit_in_bytes = 1k; memory.limit_in_bytes = 2k", "memory.max=2048", `\d: memory.memsw.* is below the memory limit`},
		{2, "memory.soft_limit_in_bytes = 1m", "memory.low=1048576", ""},
		{2, "memory.soft_limit_in_bytes = -1", "memory.low=0", ""},
		{2, `blkio.throttle.read_bps_device = "8:0 10"; blkio.throttle.write_iops_device = "8:0 0"`, "io.max=8:0 rbps=10, io.max=8:0 wiops=max", ""},
		{2, `blkio.weight = 1000; blkio.weight_device = "8:0 250"`, "io.weight=default 200, io.weight=8:0 50", ""},
		{2, "freezer.state = frozen; hugetlb.2MB.limit_in_bytes = 0", "hugetlb.2MB.max=0, cgroup.freeze=1", ""},
		{2, "cpuset.cpu_exclusive = 1; cpuset.cpus = 3,0,1-2,7", "cpuset.cpus=0-3,7, cpuset.cpus.partition=root", ""},
		{2, "net_cls.classid = 0x10", "", "warning: .*no counterpart in cgroup v2"},
		{1, "memory.memsw.limit_in_bytes = -1; memory.limit_in_bytes = 1k", "memory.limit_in_bytes=1024, memory.memsw.limit_in_bytes=-1", ""},
		{1, "memory.swap.max = 1k; memory.max = 2k", "memory.limit_in_bytes=2048, memory.memsw.limit_in_bytes=3072", ""},
		{1, `cpu.weight = 50; cpu.max = "max 5000"`, "cpu.cfs_period_us=5000, cpu.shares=512, cpu.cfs_quota_us=-1", ""},
		{2, `memory.max = 1.5G; memory.high = 2MiB; memory.swap.max = 0%`, "memory.max=1610612736, memory.high=2097152, memory.swap.max=0", ""},
		{1, `io.max = "8:0 wbps=1m riops=max"`, "blkio.throttle.write_bps_device=8:0 1048576, blkio.throttle.read_iops_device=8:0 0", ""},
		{1, "memory.high = 1G", "", "warning: .*no counterpart in cgroup v1"},
	} {
		var ds source.Diagnostics
		var writes []string
		for _, w := range Translate(settingsOf(t, c.given), c.version, &ds) {
			writes = append(writes, w.File+"="+w.Text(w.Value))
		}
		if got := strings.Join(writes, ", "); got != c.want {
			t.Errorf("v%d: %s\ngot  %s\nwant %s", c.version, c.given, got, c.want)
		}
		if c.remark == "" {
			wantDiagnostics(t, ds)
		} else {
			wantDiagnostics(t, ds, c.remark)
		}
	}
}

func TestPick(t *testing.T) {
	for _, c := range []struct {
		knob          Knob
		content, want string
	}{
		{Knob{"io.max", "8:16", "wbps"}, "8:1 rbps=1 wbps=2\n8:16 rbps=3 wbps=4", "4"},
		{Knob{"io.max", "8:32", "wbps"}, "8:1 rbps=1 wbps=2", "max"},
		{Knob{"io.weight", "default", ""}, "default 100\n8:0 5", "100"},
		{Knob{File: "memory.oom_control"}, "oom_kill_disable 1\nunder_oom 0", "1"},
		{Knob{File: "memory.limit_in_bytes"}, "9223372036854771712", "max"},
	} {
		if got := c.knob.Pick(c.content); got != c.want {
			t.Errorf("%v in %q is %q, want %q", c.knob, c.content, got, c.want)
		}
	}
}

func TestDevices(t *testing.T) {
	for given, want := range map[string]string{
		`devices.allow = "c 1:3 rw"`: "{false []}",
		`devices.deny = "c 1:3 r"; devices.deny = "c 1:3 w"; devices.deny = "b *:* m"`:                      "{false [c 1:3 rw b *:* m]}",
		`devices.deny = "c 1:3 r"; devices.deny = a; devices.allow = "c 1:* rwm"; devices.deny = "c 1:* m"`: "{true [c 1:* rw]}",
	} {
		if got := fmt.Sprint(Devices(settingsOf(t, given))); got != want {
			t.Errorf("%s\ngot %s, want %s", given, got, want)
		}
	}
}

func TestASizeHoldsAsTheKernelRoundsIt(t *testing.T) {
	for _, c := range []struct {
		want, got string
		holds     bool
	}{
		{"5000", "4096", true}, {"5000", "max", false}, {"max", "4096", false},
		{"9223372036854775807", "max", true}, {"18446744073709551615", "max", true}, {"9223372036854767616", "max", false},
	} {
		if (Knob{File: "memory.high"}).Holds(c.want, c.got, 4096) != c.holds {
			t.Errorf("%+v", c)
		}
	}
}
