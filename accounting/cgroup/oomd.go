package cgroup

import (
	"context"
	"time"

	"corral/accounting/plan"
	"corral/loader/cgroupfs"
	"corral/loader/systemd"
	"corral/rules/rctl"
)

const (
	// omitAttribute is what ManagedOOMPreference=omit sets. It covers no cgroup below.
	omitAttribute = "user.oomd_omit"
	// systemd-oomd waits for 20 s of pressure or more, and its average takes as long to fall.
	oomdInterval, pressureLasts = 2 * time.Second, time.Minute
)

// stall is a cgroup that has met the memory.high of a rule.
type stall struct {
	events uint64
	at     time.Time
	// omitted are the directories that were given omitAttribute.
	omitted map[string]bool
}

// FendOffOomd runs until ctx ends. Stalls at memory.high count as pressure, on which systemd-oomd would kill
// what memoryuse:deny only holds.
func (l *Limits) FendOffOomd(ctx context.Context) {
	stalls := map[string]*stall{}
	var stalled string
	for tick := time.Tick(oomdInterval); ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-tick:
			// While the machine's pressure stands still, no cgroup has any.
			if now, _ := cgroupfs.ReadFile("/proc/pressure/memory"); now != stalled {
				stalled = now
				l.findStalls(stalls)
			}
		}
		for cgroup, s := range stalls {
			if ctx.Err() != nil || time.Since(s.at) > pressureLasts {
				for dir := range s.omitted {
					_ = cgroupfs.WriteAttribute(dir, omitAttribute, nil)
				}
				if clear(s.omitted); !l.jails.Mount.Exists(cgroup) {
					delete(stalls, cgroup)
				}
			}
		}
	}
}

func (l *Limits) findStalls(stalls map[string]*stall) {
	if systemd.RunOf("systemd-oomd.service") == "" {
		return
	}
	var cgroups []string
	if l.jails.slices != nil {
		cgroups = l.jails.slices.UnderMemoryHigh()
	}
	add := func(limits plan.CgroupLimits, more ...string) {
		if amount, has := limits[rctl.MemoryUse]; has && amount != plan.OnlyCounted {
			cgroups = append(cgroups, more...)
		}
	}
	for cgroup, jail := range l.kernel.Plan().Cgroups {
		add(jail.Limits, cgroup)
	}
	for _, pool := range l.kernel.Plan().Pools {
		add(pool.Limits, pool.Pods...)
	}
	for _, cgroup := range cgroups {
		events, _ := l.jails.Mount.Number(cgroup, "memory.events.local", "high")
		if events > 0 && stalls[cgroup] == nil {
			stalls[cgroup] = &stall{omitted: map[string]bool{}}
		}
		s := stalls[cgroup]
		if s == nil || s.events == events {
			continue
		}
		s.events, s.at = events, time.Now()
		for _, inner := range l.jails.Mount.Subtree(cgroup) {
			if dir := l.jails.Mount.Path(inner); cgroupfs.ReadAttribute(dir, omitAttribute) == nil && cgroupfs.WriteAttribute(dir, omitAttribute, []byte("1")) == nil {
				s.omitted[dir] = true
			}
		}
	}
}
