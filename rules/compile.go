package rules

import (
	"slices"
)

// Table is a bound set arranged for lookup by key, so that matching does not visit the rules.
// A process's names select classes, its ids select chains within each class, and of the rules
// in those chains whose conditions hold, the one with the lowest Order wins.
type Table struct {
	// Rules has each rule that is in some chain, in order.
	Rules []Compiled
	// Classes[0] holds the rules that name no program.
	Classes []Class
	// Filters lists the cgroups that ignore rules name.
	Filters []string
}

// Compiled is a rule with its precedence, which counts from 1.
type Compiled struct {
	*Rule
	Order uint32
	ID    uint64
}

// Chain is the rules for one key in order. All but the last are conditional.
type Chain []Compiled

// Class is the rules for one program name, path or prefix.
type Class struct {
	Program string
	Prefix  bool
	// Shorter is the class of the longest prefix that begins this prefix, or 0.
	Shorter int
	Anyone  Chain
	// The spans of one kind do not overlap, and neither do its single ids; the two lists may.
	Singles, Spans []Span
}

// Span is the chain for the ids from First to Last.
type Span struct {
	Kind        IDKind
	First, Last uint32
	Chain       Chain
}

func (c Chain) with(rule Compiled) Chain {
	if len(c) > 0 && !c[len(c)-1].conditional() {
		return c
	}
	// Two spellings of one account give rules that differ only in their ID.
	if slices.ContainsFunc(c, func(other Compiled) bool {
		return other.Filter == rule.Filter && other.RealTimeOnly == rule.RealTimeOnly
	}) {
		return c
	}
	return append(c, rule)
}

// Compile arranges the rules for the kernel.
func (b *Bound) Compile() *Table {
	table := &Table{Rules: slices.Grow([]Compiled(nil), len(b.rules)), Classes: make([]Class, 1, 1+len(b.rules))}
	classOf := make(map[program]int, len(b.rules))
	classOf[program{}] = 0
	type singleKey struct {
		class int
		ids   who
	}
	singleAt := make(map[singleKey]int, len(b.rules))
	seen := make(map[uint64]bool, len(b.rules))

	for i, rule := range b.rules {
		compiled := Compiled{rule.Rule, uint32(i + 1), rule.ID()}
		if rule.unresolved != nil || seen[compiled.ID] {
			continue
		}
		seen[compiled.ID] = true
		table.Rules = append(table.Rules, compiled)
		if rule.Filter != "" && !slices.Contains(table.Filters, rule.Filter) {
			table.Filters = append(table.Filters, rule.Filter)
		}
		for _, p := range rule.programs {
			if _, exists := classOf[p]; !exists {
				classOf[p] = len(table.Classes)
				table.Classes = append(table.Classes, Class{Program: p.text, Prefix: p.prefix})
			}
			class := &table.Classes[classOf[p]]
			span := Span{rule.ids.kind, rule.ids.first, rule.ids.last, Chain{compiled}}
			key := singleKey{classOf[p], rule.ids}
			switch at, exists := singleAt[key]; {
			case span.Kind == Anyone:
				class.Anyone = class.Anyone.with(compiled)
			case span.First != span.Last:
				class.Spans = append(class.Spans, span)
			case exists:
				class.Singles[at].Chain = class.Singles[at].Chain.with(compiled)
			default:
				singleAt[key] = len(class.Singles)
				class.Singles = append(class.Singles, span)
			}
		}
	}
	for i := range table.Classes {
		class := &table.Classes[i]
		class.Spans = append(separate(class.Spans, User), separate(class.Spans, Group)...)
		for length := len(class.Program) - 1; class.Prefix && class.Shorter == 0 && length > 0; length-- {
			class.Shorter = classOf[program{class.Program[:length], true}]
		}
	}
	return table
}

// separate cuts the overlapping one-rule spans of a kind into spans that do not overlap.
func separate(spans []Span, kind IDKind) []Span {
	spans = slices.DeleteFunc(slices.Clone(spans), func(s Span) bool { return s.Kind != kind })
	var cuts []uint64
	for _, span := range spans {
		cuts = append(cuts, uint64(span.First), uint64(span.Last)+1)
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)

	chains := make([]Chain, len(cuts))
	closed := make([]bool, len(cuts))
	for _, span := range spans {
		rule := span.Chain[0]
		for i, _ := slices.BinarySearch(cuts, uint64(span.First)); cuts[i] <= uint64(span.Last); i++ {
			if !closed[i] {
				chains[i], closed[i] = chains[i].with(rule), !rule.conditional()
			}
		}
	}
	var separated []Span
	for i, chain := range chains {
		if chain != nil {
			separated = append(separated, Span{kind, uint32(cuts[i]), uint32(cuts[i+1] - 1), chain})
		}
	}
	return separated
}
