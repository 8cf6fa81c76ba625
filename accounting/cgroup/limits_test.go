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
