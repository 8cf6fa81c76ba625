package cgroup

import (
	"math"
	"reflect"
	"testing"

	"corral/accounting/plan"
	"corral/loader/hierarchy"
	"corral/rules/rctl"
)

func TestLimitsBecomeSettings(t *testing.T) {
	for _, c := range []struct {
		limits          plan.CgroupLimits
		threads, raised uint64
		want            hierarchy.Limits
	}{
		{plan.CgroupLimits{rctl.PCPU: 50}, 3, 900, hierarchy.Limits{CPUPercent: 50}},
		{plan.CgroupLimits{rctl.MemoryUse: 500, rctl.SwapUse: 0}, 0, 900, hierarchy.Limits{MemoryHigh: 900, SwapMax: 1}},
		{plan.CgroupLimits{rctl.MemoryUse: 1000}, 0, 900, hierarchy.Limits{MemoryHigh: 1000}},
		{plan.CgroupLimits{rctl.MaxProc: 5, rctl.NThr: 20}, 3, 0, hierarchy.Limits{Tasks: 8}},
		{plan.CgroupLimits{rctl.MaxProc: 5, rctl.NThr: 20}, 30, 0, hierarchy.Limits{Tasks: 20}},
		{plan.CgroupLimits{rctl.NThr: 0}, 0, 0, hierarchy.Limits{Tasks: 1}},
		{plan.CgroupLimits{rctl.MaxProc: math.MaxInt64}, 9, 0, hierarchy.Limits{Tasks: mostTasks}},
	} {
		if got := forControllers(c.limits, c.threads, c.raised); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%+v gives %+v", c, got)
		}
	}
}

func TestALaggingStatNeverOverstatesUse(t *testing.T) {
	const stat = "anon 400\nfile 1100\nkernel 50\nshmem 100\ninactive_anon 400\nactive_file 300\ninactive_file 700\nslab_reclaimable 30\n"
	for name, c := range map[string]struct{ current, want int64 }{
		"up to date": {1550, 520}, "new page cache": {9000, 520}, "just freed": {1250, 220}, "all freed": {10, 0},
	} {
		if got := unreclaimable(c.current, stat); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
