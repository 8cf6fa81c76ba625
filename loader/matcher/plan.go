package matcher

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"corral/bpf/classify"
	"corral/internal/probe"
	"corral/loader/cgroupfs"
	"corral/loader/systemd"
	"corral/rules"
	"corral/rules/source"
)

// The generated types, under short names.
type (
	// Candidate is a rule as the kernel's matcher holds it.
	Candidate = classify.ClassifyCandidate
	// DestinationKey is the rules that place alike, with one set of template values.
	DestinationKey = classify.ClassifyDestinationKey
	// Match is a rule that a process has matched, with the values for its template.
	Match = classify.ClassifyMatch
)

const maxHierarchies = int(classify.ClassifyCapacityMAX_HIERARCHIES)

// Plan is one generation of rules, resolved against the mounted hierarchies. It never changes.
type Plan struct {
	Generation uint32
	Bound      *rules.Bound
	// Mounts is indexed by slot, like every position.
	Mounts cgroupfs.Mounts
	// Unified is the slot of the v2 tree, or -1.
	Unified int
	Systemd *systemd.Host
	Rules   map[uint64]*Rule
	Ordered []*Rule
	Filters []string
	// Groups are the gids that rules name.
	Groups      groupIndex
	HasPrograms bool
	HasInherit  bool
	unmounted   []string
}

// Rule is a rule with its hierarchies found.
type Rule struct {
	*rules.Rule
	Candidate Candidate
	Resolved  []Target
}

// Target is the line of a rule that places in one hierarchy.
type Target struct {
	rules.Target
	Slot int
}

// NewPlan warns of the controllers that no hierarchy has.
func NewPlan(generation uint32, bound *rules.Bound, table *rules.Table, mounts cgroupfs.Mounts, host *systemd.Host, ds *source.Diagnostics) (*Plan, error) {
	if len(mounts) > maxHierarchies {
		return nil, fmt.Errorf("%d cgroup hierarchies are mounted, and Corral handles %d", len(mounts), maxHierarchies)
	}
	p := &Plan{
		Generation: generation, Bound: bound, Mounts: mounts, Filters: table.Filters, Systemd: host, Unified: slices.Index(mounts, mounts.Unified()),
		Rules: make(map[uint64]*Rule, len(table.Rules)), Groups: indexGroups(table), HasPrograms: len(table.Classes) > 1,
	}
	firstWith := map[string]uint32{}
	for _, rule := range table.Rules {
		planned := &Rule{Rule: rule.Rule, Candidate: Candidate{
			RuleId: rule.ID, Order: rule.Order, Line: uint32(rule.Line),
			Flags: flagsOf(rule.Rule), Filter: uint8(slices.Index(table.Filters, rule.Filter) + 1),
		}}
		p.resolveTargets(planned, ds)
		if host.UsesSlice(rule.Rule) {
			planned.Candidate.Flags |= uint8(classify.ClassifyRuleFlagRULE_SLICE)
		}
		places := placesOf(rule.Rule)
		if host != nil {
			// Whether a process may leave its unit depends on which rule takes it.
			places += fmt.Sprint(rule.NamesProgram(), rule.Slice, rule.For != "")
		}
		firstWith[places] = cmp.Or(firstWith[places], rule.Order)
		planned.Candidate.Destination = firstWith[places]
		p.Rules[rule.ID], p.Ordered = planned, append(p.Ordered, planned)
		p.HasInherit = p.HasInherit || rule.Inherit
		p.HasPrograms = p.HasPrograms || rule.Uses()&rules.UsesProgram != 0
	}
	return p, nil
}

// FromFiles returns the rules of cgrules.conf, which come first.
func (p *Plan) FromFiles() []*Rule {
	if i := slices.IndexFunc(p.Ordered, func(rule *Rule) bool { return rule.For != "" }); i >= 0 {
		return p.Ordered[:i]
	}
	return p.Ordered
}

// UnifiedBit is the v2 tree's bit in a set of hierarchies, or 0.
func (p *Plan) UnifiedBit() uint16 {
	if p.Unified < 0 {
		return 0
	}
	return 1 << p.Unified
}

// UsesSlice reports whether the slice option takes effect on this host.
func (r *Rule) UsesSlice() bool {
	return r.Candidate.Flags&uint8(classify.ClassifyRuleFlagRULE_SLICE) != 0
}

// placesOf is the same for rules that place alike.
func placesOf(rule *rules.Rule) (places string) {
	for _, target := range rule.Targets {
		places += strings.Join(target.Controllers, ",") + " " + target.Destination.Pattern() + "\n"
	}
	return places
}

// resolveTargets gives each hierarchy to the last line that names it.
func (p *Plan) resolveTargets(rule *Rule, ds *source.Diagnostics) {
	for _, target := range slices.Backward(rule.Targets) {
		found, missing := p.Mounts.For(target.Controllers)
		for _, controller := range missing {
			ds.Warnf(target.Position, "no mounted hierarchy has the controller %s; mount it and reload", controller)
			if !slices.Contains(p.unmounted, controller) {
				p.unmounted = append(p.unmounted, controller)
			}
		}
		for _, mount := range found {
			slot := slices.Index(p.Mounts, mount)
			if rule.Candidate.Hierarchies&(1<<slot) == 0 {
				rule.Candidate.Hierarchies |= 1 << slot
				rule.Resolved = append(rule.Resolved, Target{target, slot})
			}
		}
	}
}

func flagsOf(rule *rules.Rule) uint8 {
	var flags classify.ClassifyRuleFlag
	set := func(flag classify.ClassifyRuleFlag, on bool) {
		if on {
			flags |= flag
		}
	}
	uses := rule.Uses()
	set(classify.ClassifyRuleFlagRULE_IGNORE, rule.Ignore)
	set(classify.ClassifyRuleFlagRULE_REAL_TIME_ONLY, rule.RealTimeOnly)
	set(classify.ClassifyRuleFlagRULE_INHERIT, rule.Inherit)
	// Where %p leads depends on the user too, who may have used up their share of groups.
	set(classify.ClassifyRuleFlagRULE_BY_UID, uses&(rules.UsesUID|rules.UsesProgram) != 0 || rule.Slice)
	set(classify.ClassifyRuleFlagRULE_BY_GID, uses&rules.UsesGID != 0)
	set(classify.ClassifyRuleFlagRULE_BY_PID, uses&rules.UsesPID != 0)
	set(classify.ClassifyRuleFlagRULE_BY_PROGRAM, uses&rules.UsesProgram != 0)
	return uint8(flags)
}

// KeyFor mirrors in_destination() in the kernel.
func (p *Plan) KeyFor(rule *Rule, match *Match) DestinationKey {
	key := DestinationKey{Destination: rule.Candidate.Destination, Generation: p.Generation}
	flags := classify.ClassifyRuleFlag(rule.Candidate.Flags)
	if flags&classify.ClassifyRuleFlagRULE_BY_UID != 0 {
		key.Uid = match.Uid
	}
	if flags&classify.ClassifyRuleFlagRULE_BY_GID != 0 {
		key.Gid = match.Gid
	}
	if flags&classify.ClassifyRuleFlagRULE_BY_PID != 0 {
		key.Pid = match.Pid
	}
	if flags&classify.ClassifyRuleFlagRULE_BY_PROGRAM != 0 {
		key.Program = match.Program
	}
	return key
}

// Features names what keeps some rules from working.
func (p *Plan) Features() []probe.Feature {
	var features []probe.Feature
	if len(p.unmounted) > 0 {
		features = append(features, probe.Feature{
			Name: "rule_controllers", Degraded: true,
			Detail: "rules name controllers that are not mounted: " + strings.Join(p.unmounted, ", "),
			Remedy: "mount them, for example in cgconfig.conf, and run `corral reload`",
		})
	}
	if waiting := p.Bound.Unresolved(); len(waiting) > 0 {
		features = append(features, probe.Feature{
			Name: "rule_accounts", Degraded: true,
			Detail: fmt.Sprintf("rules that name an unknown user or group: %d, the first at %s", len(waiting), waiting[0].FileLine()),
			Remedy: "create the account or correct the rule; it starts working by itself",
		})
	}
	return features
}
