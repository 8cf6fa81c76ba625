package matcher

import (
	"sync/atomic"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/internal/probe"
)

// Losses counts the decisions that the kernel could not hand over, since the maps were made.
type Losses struct {
	RingFull, MapFull uint64
}

// Total is the sum.
func (l Losses) Total() uint64 { return l.RingFull + l.MapFull }

// Losses reads them without a system call.
func (k *Objects) Losses() Losses {
	return Losses{atomic.LoadUint64(&k.control.RingFull), atomic.LoadUint64(&k.control.MapFull)}
}

// MissedRuns counts the execs, forks, exits and changes of id that no program saw.
func (k *Objects) MissedRuns() uint64 {
	return k.counter(classify.ClassifyVarScratchMisses) + k.MissesOf(func(string) bool { return true })
}

// MissedMoves counts those of them that may have left a process in the wrong place.
func (k *Objects) MissedMoves() uint64 {
	matches := func(program string) bool {
		return program != classify.ClassifyProgOnFork && program != classify.ClassifyProgOnExit
	}
	return k.counter(classify.ClassifyVarScratchMisses) + k.Strays() + k.MissesOf(matches)
}

// Strays counts the children that a skipped fork hook may have left in the wrong place.
func (k *Objects) Strays() uint64 { return k.counter(classify.ClassifyVarStrays) }

// MissesOf counts the skipped runs of some programs.
func (k *Objects) MissesOf(wanted func(program string) bool) (missed uint64) {
	for name, program := range k.set.Programs {
		if wanted(name) {
			missed += probe.Misses(program)
		}
	}
	return missed
}

func (k *Objects) counter(variable string) (count uint64) {
	_ = k.set.Variables[variable].Get(&count)
	return count
}

// Execs counts the execs by what came of each.
func (k *Objects) Execs() (map[string]uint64, error) {
	var perCPU []classify.ClassifyExecCounts
	err := k.Table(classify.ClassifyMapExecs).Lookup(uint32(0), &perCPU)
	execs := map[string]uint64{}
	for _, cpu := range perCPU {
		execs["unmatched"] += cpu.Unmatched
		execs["in_place"] += cpu.InPlace
		execs["ignored"] += cpu.Ignored
		execs["sticky"] += cpu.Sticky
		execs["inherited"] += cpu.Inherited
		execs["left"] += cpu.Left
		execs["queued"] += cpu.Queued
		execs["lost"] += cpu.Lost
	}
	return execs, err
}

// Hits counts the matches by rule id.
func (k *Objects) Hits() (byID map[uint64]uint64, err error) {
	byID = map[uint64]uint64{}
	for id, counted := range pins.Entries[uint64, classify.ClassifyHits](k.Table(classify.ClassifyMapRuleHits), &err) {
		byID[id] = counted.Hits
	}
	return byID, err
}
