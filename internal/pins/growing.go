package pins

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

const (
	holderSuffix  = "_holder"
	firstCapacity = 2048
)

// growing is a map of bpf/include/growing.h. Its holder is private, and its pin follows the holder.
type growing struct {
	// spec has the ceiling.
	spec    *ebpf.MapSpec
	holder  *ebpf.Map
	current atomic.Pointer[ebpf.Map]
}

// startSmall notes the growing maps, and gives each the size that it has pinned, or else the first.
func (s *Set) startSmall(specs map[string]*ebpf.MapSpec) map[string]*ebpf.MapSpec {
	specs, s.growing = maps.Clone(specs), map[string]*growing{}
	for holder := range specs {
		name, isHolder := strings.CutSuffix(holder, holderSuffix)
		if !isHolder {
			continue
		}
		s.growing[name] = &growing{spec: specs[name]}
		specs[name], specs[holder] = specs[name].Copy(), specs[holder].Copy()
		specs[name].MaxEntries = min(cmp.Or(pinnedCapacity(s.dir, name), firstCapacity), specs[name].MaxEntries)
		// The kernel takes a hash map of any size for this one.
		specs[holder].InnerMap = specs[name].Copy()
		specs[holder].InnerMap.MaxEntries = 1
	}
	return specs
}

// withoutGrowing leaves the maps that programs refer to.
func withoutGrowing[V any](s *Set, all map[string]V) map[string]V {
	rest := maps.Clone(all)
	maps.DeleteFunc(rest, func(name string, _ V) bool { return s.growing[name] != nil })
	return rest
}

// fillHolders must end before a program is attached.
func (s *Set) fillHolders() error {
	first := map[string]*ebpf.Map{}
	for name, g := range s.growing {
		g.holder, first[name] = s.Maps[name+holderSuffix], s.Maps[name]
	}
	return inParallel(first, func(name string, m *ebpf.Map) error { return s.growing[name].hold(m) })
}

// Map returns a map as it is now; Maps has the first of one that grows. It is safe beside Reserve.
func (s *Set) Map(name string) *ebpf.Map {
	if g := s.growing[name]; g != nil {
		return g.current.Load()
	}
	return s.Maps[name]
}

// Capacity returns how many entries a map can come to hold.
func (s *Set) Capacity(name string) uint32 {
	if g := s.growing[name]; g != nil {
		return g.spec.MaxEntries
	}
	return s.Maps[name].MaxEntries()
}

// Reserve grows the named maps, up to their ceilings, to hold that many entries. What programs
// count in a map during the instant of its copying is lost.
func (s *Set) Reserve(entries map[string]int) error {
	short := map[string]uint32{}
	for name, wanted := range entries {
		if has := s.Map(name).MaxEntries(); wanted > int(has) && has < s.Capacity(name) {
			short[name] = min(1<<bits.Len(uint(wanted-1)), s.Capacity(name))
		}
	}
	err := inParallel(short, func(name string, capacity uint32) error { return s.growing[name].grow(capacity) })
	for name := range short {
		if s.committed && s.dir != "" {
			err = errors.Join(err, s.replace("maps", name, s.Map(name).Pin))
		} else if !slices.Contains(s.fresh, name) {
			s.fresh = append(s.fresh, name)
		}
	}
	return err
}

// grow leaves the old map to the garbage collector, since someone may be reading it.
func (g *growing) grow(capacity uint32) error {
	spec := g.spec.Copy()
	spec.MaxEntries = capacity
	larger, err := ebpf.NewMap(spec)
	if err != nil {
		return fmt.Errorf("grow the map %s: %w", spec.Name, err)
	}
	if err = copyMap(larger, g.current.Load()); err == nil {
		err = g.hold(larger)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("grow the map %s: %w", spec.Name, err), larger.Close())
	}
	return nil
}

func (g *growing) hold(m *ebpf.Map) error {
	err := g.holder.Put(uint32(0), m)
	if err == nil {
		g.current.Store(m)
	}
	return err
}

// inParallel is for changes of holders, each of which waits for an RCU grace period.
func inParallel[V any](jobs map[string]V, do func(name string, value V) error) error {
	names := slices.Collect(maps.Keys(jobs))
	failures := make([]error, len(names))
	var running sync.WaitGroup
	for i, name := range names {
		running.Go(func() { failures[i] = do(name, jobs[name]) })
	}
	running.Wait()
	return errors.Join(failures...)
}
