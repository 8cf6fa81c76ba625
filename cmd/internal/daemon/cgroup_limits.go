package daemon

import (
	"slices"
	"sync"

	"corral/loader/hierarchy"
)

// The parts of the daemon that limit cgroups.
const (
	forLimits = iota
	forUnits
	forShares
	limitOwners
)

// sharedLimits gives a cgroup the tighter of what each owner asks for.
type sharedLimits struct {
	tree *hierarchy.Manager

	mu    sync.Mutex
	asked map[string][limitOwners]hierarchy.Limits
}

func (s *sharedLimits) of(owner int) func(cgroup string, ceilings hierarchy.Limits) error {
	return func(cgroup string, ceilings hierarchy.Limits) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		asked := s.asked[cgroup]
		asked[owner] = ceilings
		both := tighter(tighter(asked[forLimits], asked[forUnits]), asked[forShares])
		err := s.tree.SetLimits(cgroup, both)
		if both.CPUPercent|both.MemoryMax|both.MemoryHigh|both.SwapMax|both.Tasks == 0 && len(both.IO) == 0 {
			delete(s.asked, cgroup)
		} else if err == nil {
			s.asked[cgroup] = asked
		}
		return err
	}
}

func tighter(a, b hierarchy.Limits) hierarchy.Limits {
	// Zero is no limit, and wraps round to the largest.
	least := func(x, y uint64) uint64 { return min(x-1, y-1) + 1 }
	both := hierarchy.Limits{
		CPUPercent: least(a.CPUPercent, b.CPUPercent), CPUTenths: least(a.CPUTenths, b.CPUTenths), Tasks: least(a.Tasks, b.Tasks), IO: slices.Clone(a.IO),
		MemoryMax: least(a.MemoryMax, b.MemoryMax), MemoryHigh: least(a.MemoryHigh, b.MemoryHigh), SwapMax: least(a.SwapMax, b.SwapMax),
	}
	for _, disk := range b.IO {
		i := slices.IndexFunc(both.IO, func(other hierarchy.IOLimit) bool { return other.Device == disk.Device })
		if i < 0 {
			both.IO = append(both.IO, disk)
			continue
		}
		other := &both.IO[i]
		other.ReadBPS, other.WriteBPS = least(other.ReadBPS, disk.ReadBPS), least(other.WriteBPS, disk.WriteBPS)
		other.ReadIOPS, other.WriteIOPS = least(other.ReadIOPS, disk.ReadIOPS), least(other.WriteIOPS, disk.WriteIOPS)
	}
	return both
}
