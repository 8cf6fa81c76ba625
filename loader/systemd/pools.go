package systemd

import (
	"context"
	"errors"
	"maps"
	"math"
	"reflect"
	"sync"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
)

// Pool is a budget over cgroups that are someone else's units, or none: the pods of a namespace.
type Pool struct {
	hierarchy.Limits
	// Members has the ceilings that other rules put on each cgroup.
	Members map[string]hierarchy.Limits
}

// Pools shares them out as a Keeper does a user's budget. It is safe for concurrent use.
type Pools struct {
	unified *cgroupfs.Mount
	set     func(cgroup string, share hierarchy.Limits) error
	budgets *budgets
	shares  *shares
	changed proc.Nudge

	mu   sync.Mutex
	last map[uint32]Pool
	// given has what each member was last set to.
	given map[string]hierarchy.Limits
}

// NewPools takes what limits a cgroup.
func NewPools(unified *cgroupfs.Mount, set func(cgroup string, share hierarchy.Limits) error) *Pools {
	p := &Pools{unified: unified, set: set, shares: newShares(), changed: proc.NewNudge(), given: map[string]hierarchy.Limits{}}
	p.budgets, p.shares.keep = newBudgets(p.changed), p.keep
	return p
}

// Run has the shares follow demand until ctx ends.
func (p *Pools) Run(ctx context.Context) {
	p.shares.followDemand(ctx, func() *cgroupfs.Mount { return p.unified }, p.budgets, p.changed)
}

// Replace starts a new member on an even part of a rate and all of any other amount, and releases one that has left.
func (p *Pools) Replace(pools map[uint32]Pool) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	gone := maps.Clone(p.given)
	for id, pool := range pools {
		last, ceilings := p.last[id], pool.Limits
		if ceilings.MemoryHigh >= math.MaxInt64 {
			ceilings.MemoryHigh = 0
		}
		allowed := &allowance{budgets: map[Budget]limits{{ID: id}: limitsFromCgroup(ceilings)}}
		start, isSame := pool.Limits, reflect.DeepEqual(last.Limits, pool.Limits)
		if start.CPUPercent > 0 {
			start.CPUTenths = max(min(start.CPUPercent, math.MaxUint32)*10/uint64(len(pool.Members)), 1)
		}
		for cgroup, own := range pool.Members {
			given, isGiven := p.given[cgroup]
			if delete(gone, cgroup); isGiven && isSame && reflect.DeepEqual(own, last.Members[cgroup]) {
				continue
			}
			share := start
			if isGiven && given.CPUPercent == share.CPUPercent && len(pool.Members) > 1 {
				share.CPUTenths = given.CPUTenths
			}
			p.given[cgroup], err = share, errors.Join(err, p.set(cgroup, share))
			cgroupID, _ := p.unified.CgroupID(cgroup)
			p.budgets.replace(cgroup, &member{allowance: allowed, unit: cgroup, cgroup: cgroup, id: cgroupID, ceilings: limitsFromCgroup(own)})
		}
	}
	for cgroup := range gone {
		delete(p.given, cgroup)
		p.budgets.replace(cgroup, nil)
		err = errors.Join(err, p.set(cgroup, hierarchy.Limits{}))
	}
	p.last = pools
	return err
}

func (p *Pools) keep(d knob, cgroup string, amount float64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A member that has left has none, and nor has any a knob that its pool has lost.
	share := p.given[cgroup]
	switch value := uint64(min(amount, math.MaxInt64/2)); {
	case d.kind == quota && share.CPUPercent > 0:
		share.CPUTenths = max(value/(microseconds/1000), 1)
	case d.file == "memory.high" && share.MemoryHigh > 0 && share.MemoryHigh < math.MaxInt64:
		share.MemoryHigh = max(value, 1)
	case d.file == "memory.swap.max" && share.SwapMax > 0:
		share.SwapMax = max(value, 1)
	default:
		return nil
	}
	p.given[cgroup] = share
	return p.set(cgroup, share)
}
