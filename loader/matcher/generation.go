package matcher

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"path"
	"slices"
	"strings"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/rules"
)

// generationWriter lays a compiled table out in the maps of bpf/classify/rules.h.
type generationWriter struct {
	plan       *Plan
	settings   classify.ClassifySettings
	nameBitmap classify.ClassifyNameBitmap
	links      uint32

	names    *Batch[classify.ClassifyNameKey, classify.ClassifyClassRef]
	prefixes *Batch[classify.ClassifyPrefixKey, classify.ClassifyClassRef]
	classes  *Batch[classify.ClassifyIndexKey, classify.ClassifyClass]
	chains   *Batch[classify.ClassifyIndexKey, Candidate]
	ids      *Batch[classify.ClassifyIdKey, Candidate]
	ranges   *Batch[classify.ClassifyRangeKey, Candidate]
}

// makeRoom keeps every generation within half of each map, so that any two fit side by side.
func (k *Objects) makeRoom(p *Plan, table *rules.Table) error {
	ids, links := 0, 0
	countLinks := func(spans []rules.Span) {
		for _, span := range spans {
			links += max(len(span.Chain)-1, 0)
		}
	}
	countLinks(p.Bound.NamedUsers())
	for _, class := range table.Classes {
		ids, links = ids+len(class.Singles), links+max(len(class.Anyone)-1, 0)
		countLinks(class.Singles)
		countLinks(class.Spans)
	}
	return k.set.Reserve(map[string]int{
		classify.ClassifyMapRules: 2 * len(p.Rules), classify.ClassifyMapRuleHits: 2 * len(p.Rules),
		classify.ClassifyMapNames: 2 * len(table.Classes), classify.ClassifyMapClasses: 2 * len(table.Classes),
		classify.ClassifyMapIds: 2 * ids, classify.ClassifyMapChains: 2 * links,
	})
}

func (k *Objects) writeGeneration(p *Plan, table *rules.Table) (classify.ClassifySettings, error) {
	if err := k.makeRoom(p, table); err != nil {
		return classify.ClassifySettings{}, err
	}
	w := generationWriter{
		plan:     p,
		settings: classify.ClassifySettings{HierarchyCount: uint32(len(p.Mounts)), HasInherit: p.HasInherit, HasFilters: len(p.Filters) > 0},
		names:    NewBatch[classify.ClassifyNameKey, classify.ClassifyClassRef](k, classify.ClassifyMapNames),
		prefixes: NewBatch[classify.ClassifyPrefixKey, classify.ClassifyClassRef](k, classify.ClassifyMapPrefixes),
		classes:  NewBatch[classify.ClassifyIndexKey, classify.ClassifyClass](k, classify.ClassifyMapClasses),
		chains:   NewBatch[classify.ClassifyIndexKey, Candidate](k, classify.ClassifyMapChains),
		ids:      NewBatch[classify.ClassifyIdKey, Candidate](k, classify.ClassifyMapIds),
		ranges:   NewBatch[classify.ClassifyRangeKey, Candidate](k, classify.ClassifyMapIdRanges),
	}
	for slot, mount := range p.Mounts {
		w.settings.HierarchyIds[slot] = uint32(mount.ID)
	}
	w.settings.NoProgram = w.class(0, table.Classes[0])
	for i, class := range table.Classes[1:] {
		index := uint32(i + 1)
		w.name(index, class)
		w.classes.Add(classify.ClassifyIndexKey{Generation: p.Generation, Index: index}, w.class(index, class))
	}
	for _, span := range p.Bound.NamedUsers() {
		w.span(uint32(classify.ClassifyCapacityNAMED_USERS), span)
	}
	w.settings.SieveDecides = w.settings.NoProgram == classify.ClassifyClass{} && !w.settings.HasNamePrefixes && !w.settings.HasPathPrefixes
	for _, rule := range table.Rules {
		w.settings.NeedsProgram = w.settings.NeedsProgram || rule.Uses()&rules.UsesProgram != 0
	}
	return w.settings, errors.Join(k.writeRules(p), k.Table(classify.ClassifyMapSieves).Put(p.Generation&1, &w.nameBitmap),
		w.names.Flush(), w.prefixes.Flush(), w.classes.Flush(), w.chains.Flush(), w.ids.Flush(), w.ranges.Flush())
}

func (k *Objects) writeRules(p *Plan) error {
	described := NewBatch[classify.ClassifyRuleKey, classify.ClassifyRule](k, classify.ClassifyMapRules)
	hits := NewBatch[uint64, classify.ClassifyHits](k, classify.ClassifyMapRuleHits)
	counted, err := pins.Keys[uint64](hits.table)
	if err != nil {
		return err
	}
	slices.Sort(counted)
	for id, rule := range p.Rules {
		value := classify.ClassifyRule{Match: rule.Candidate}
		room := len(value.File) - 1
		pins.FillText(value.File[:], rule.File[max(0, len(rule.File)-room):])
		pins.FillTerminatedText(value.Text[:], rule.OneLine())
		described.Add(classify.ClassifyRuleKey{RuleId: id, Generation: uint64(p.Generation)}, value)
		if _, found := slices.BinarySearch(counted, id); !found {
			hits.Add(id, classify.ClassifyHits{})
		}
	}
	return errors.Join(described.Flush(), hits.Flush())
}

func (w *generationWriter) name(index uint32, class rules.Class) {
	ref := classify.ClassifyClassRef{Class: index}
	isPath := strings.HasPrefix(class.Program, "/")
	s := &w.settings
	if class.Prefix {
		key := classify.ClassifyPrefixKey{Bits: 8 * uint32(1+len(class.Program)), Generation: uint8(w.plan.Generation)}
		pins.FillText(key.Prefix[:], class.Program)
		w.prefixes.Add(key, ref)
		s.HasPathPrefixes, s.HasNamePrefixes = s.HasPathPrefixes || isPath, s.HasNamePrefixes || !isPath
		return
	}
	key := classify.ClassifyNameKey{Generation: w.plan.Generation}
	pins.FillText(key.Name[:], class.Program)
	w.names.Add(key, ref)
	bit := nameBit(path.Base(class.Program))
	w.nameBitmap.Words[bit/64] |= 1 << (bit % 64)
	if isPath {
		w.nameBitmap.Words[bit/64] |= 1 << ((bit ^ 1) % 64)
	}
	s.HasPaths, s.HasNames = s.HasPaths || isPath, s.HasNames || !isPath
}

// nameBit mirrors how_named() in the kernel.
func nameBit(name string) uint64 {
	const goldenRatio = 0x9e3779b97f4a7c15
	var tail [8]byte
	name = name[max(0, len(name)-len(tail)):]
	copy(tail[len(tail)-len(name):], name)
	word := binary.LittleEndian.Uint64(tail[:])
	return (word*goldenRatio>>32 + word) * goldenRatio >> (64 - classify.ClassifyCapacityNAME_BITS_LOG2)
}

func (w *generationWriter) class(index uint32, class rules.Class) classify.ClassifyClass {
	value := classify.ClassifyClass{Anyone: w.chain(class.Anyone), ShorterPrefix: uint32(class.Shorter)}
	for _, span := range class.Singles {
		w.ids.Add(classify.ClassifyIdKey{Generation: w.plan.Generation, Class: index, Kind: kindOf(span), Id: span.First}, w.chain(span.Chain))
		value.HasUsers = value.HasUsers || span.Kind == rules.User
		value.HasGroups = value.HasGroups || span.Kind == rules.Group
	}
	for _, span := range class.Spans {
		w.span(index, span)
		value.HasUserRanges = value.HasUserRanges || span.Kind == rules.User
		value.HasGroupRanges = value.HasGroupRanges || span.Kind == rules.Group
	}
	for _, span := range slices.Concat(class.Singles, class.Spans) {
		if order := span.Chain[0].Order; span.Kind == rules.Group && (value.FirstGroupOrder == 0 || order < value.FirstGroupOrder) {
			value.FirstGroupOrder = order
		}
	}
	return value
}

// span cuts a range into the aligned blocks that a trie can hold.
func (w *generationWriter) span(class uint32, span rules.Span) {
	const keyBits = 128
	head := w.chain(span.Chain)
	for first, end := uint64(span.First), uint64(span.Last)+1; first < end; {
		free := min(bits.TrailingZeros64(first), bits.Len64(end-first)-1)
		w.ranges.Add(classify.ClassifyRangeKey{
			Bits: uint32(keyBits - free), Generation: w.plan.Generation, Class: class, Kind: kindOf(span),
			FirstIdBe: bits.ReverseBytes32(uint32(first)),
		}, head)
		first += 1 << free
	}
}

// chain stores all but the first rule, and returns that.
func (w *generationWriter) chain(chain rules.Chain) Candidate {
	var head Candidate
	for _, rule := range slices.Backward(chain) {
		link := w.plan.Rules[rule.ID].Candidate
		if head.Order != 0 {
			w.links++
			link.Next = w.links
			w.chains.Add(classify.ClassifyIndexKey{Generation: w.plan.Generation, Index: w.links}, head)
		}
		head = link
	}
	return head
}

func kindOf(span rules.Span) classify.ClassifyIdKind {
	if span.Kind == rules.Group {
		return classify.ClassifyIdKindKIND_GROUP
	}
	return classify.ClassifyIdKindKIND_USER
}
