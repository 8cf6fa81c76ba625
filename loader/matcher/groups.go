package matcher

import (
	"cmp"
	"slices"

	"corral/bpf/classify"
	"corral/rules"
)

// groupIndex has the order of the first rule that names a gid.
type groupIndex struct {
	singles map[uint32]uint32
	spans   []rules.Span
}

func indexGroups(table *rules.Table) groupIndex {
	index := groupIndex{singles: map[uint32]uint32{}}
	for _, class := range table.Classes {
		for _, span := range slices.Concat(class.Singles, class.Spans) {
			switch first, seen := index.singles[span.First]; {
			case span.Kind != rules.Group:
			case span.First != span.Last:
				index.spans = append(index.spans, span)
			case !seen || span.Chain[0].Order < first:
				index.singles[span.First] = span.Chain[0].Order
			}
		}
	}
	return index
}

func (g groupIndex) Empty() bool { return len(g.singles)+len(g.spans) == 0 }

// firstOrder is 0 for a gid that no rule names.
func (g groupIndex) firstOrder(gid uint32) uint32 {
	first := g.singles[gid]
	for _, span := range g.spans {
		if order := span.Chain[0].Order; span.First <= gid && gid <= span.Last && (first == 0 || order < first) {
			first = order
		}
	}
	return first
}

// Membership keeps the groups that rules name; if there are too many, those of the earliest rules.
func (g groupIndex) Membership(gids []uint32) (member classify.ClassifyMembership, complete bool) {
	named := slices.DeleteFunc(slices.Clone(gids), func(gid uint32) bool { return g.firstOrder(gid) == 0 })
	slices.SortFunc(named, func(a, b uint32) int { return cmp.Compare(g.firstOrder(a), g.firstOrder(b)) })
	member.Count = uint32(copy(member.Gids[:], named))
	return member, int(member.Count) == len(named)
}
