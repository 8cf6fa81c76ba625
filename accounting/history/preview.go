package history

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"corral/accounting/containers"
	"corral/accounting/plan"
	"corral/internal/nss"
	"corral/rules/rctl"
)

// Impact is whom a rule would hit, or would have.
type Impact struct {
	Rule rctl.Rule `json:"rule"`
	// Over has the highest usage first.
	Over []Over `json:"over"`
	// Unknown says why there is no answer.
	Unknown string `json:"unknown,omitempty"`
}

// Over is a total that passes a rule's amount. In the past, a user or a jail stands for their largest process.
type Over struct {
	Subject rctl.Subject `json:"subject"`
	Usage   float64      `json:"usage"`
	// These are for a process of now.
	UID     *uint32 `json:"uid,omitempty"`
	Command string  `json:"command,omitempty"`
	// These count the periods in which it did. Hours are those whose minutes are no longer kept.
	Minutes int       `json:"minutes,omitempty"`
	Hours   int       `json:"hours,omitempty"`
	Last    time.Time `json:"last,omitzero"`
}

// Sort puts the highest usage first.
func (i *Impact) Sort() {
	slices.SortFunc(i.Over, func(a, b Over) int {
		return cmp.Or(cmp.Compare(b.Usage, a.Usage), compareSubjects(a.Subject, b.Subject))
	})
}

// coverage finds the rules that cover the subjects of a history. Users are in the classes that they are in now.
type coverage struct {
	plan     *plan.Plan
	accounts *nss.Cache
	known    map[rctl.Subject][]plan.Cover
}

func newCoverage(ctx context.Context, rules []rctl.Rule, accounts *nss.Cache) coverage {
	host := plan.Host{GIDs: map[string]uint32{}, Tree: plan.Tree{Containers: map[string]*containers.Container{}}}
	for _, name := range plan.GroupNames(rules) {
		if gid, err := accounts.GroupID(ctx, name); err == nil {
			host.GIDs[name] = gid
		}
	}
	return coverage{plan.Build(plan.Rules{List: rules}, &host), accounts, map[rctl.Subject][]plan.Cover{}}
}

func (c coverage) of(ctx context.Context, subject rctl.Subject, origin Origin) []plan.Cover {
	covers, known := c.known[subject]
	switch {
	case known:
		return covers
	case subject.Kind == rctl.User:
		var groups []uint32
		if len(c.plan.Classes) > len(c.plan.Ranges) {
			groups, _ = c.accounts.GroupsOf(ctx, subject.ID)
		}
		covers = c.plan.CoversOfUser(subject.ID, groups)
	case subject.Kind == rctl.Jail:
		cgroup := cmp.Or(origin.Cgroup, subject.Name)
		if origin.Cgroup != "" {
			c.plan.Containers[cgroup] = &containers.Container{Name: subject.Name, Image: origin.Image}
		}
		for _, rule := range c.plan.List {
			if rule.Subject.Kind == rctl.Jail && c.plan.IsJail(rule.Subject.Name, cgroup) && !c.plan.LiftsIn(rule, cgroup) {
				covers = append(covers, plan.Cover{Rule: rule})
			}
		}
	}
	covers = slices.DeleteFunc(covers, func(c plan.Cover) bool { return c.Rule.Action == rctl.Exempt })
	c.known[subject] = covers
	return covers
}

// isKept reports whether the history has the totals that a rule looks at.
func isKept(rule rctl.Rule) bool {
	kind := rule.Subject.Kind
	return kind != rctl.Process && (rule.Per == rctl.Process || rule.Per == kind || kind == rctl.LoginClass && rule.Per == rctl.User)
}

// Replay compares the peaks of each period with the rules, and returns how many seconds those had.
func (r *Reading) Replay(ctx context.Context, rules []rctl.Rule, accounts *nss.Cache) (impacts []Impact, seconds float64) {
	covering, overs := newCoverage(ctx, rules, accounts), map[rctl.Rule]map[rctl.Subject]Over{}
	r.Each(func(p *Period) {
		seconds += p.Seconds
		compare := func(rule rctl.Rule, subject rctl.Subject, usage float64) {
			if overs[rule] == nil {
				overs[rule] = map[rctl.Subject]Over{}
			}
			// Stored amounts are rounded.
			if usage <= max(float64(rule.Amount), unpack(pack(float64(rule.Amount)))) {
				return
			}
			over := overs[rule][subject]
			if over.Subject, over.Usage, over.Last = subject, max(over.Usage, usage), p.Start; p.Length == time.Minute {
				over.Minutes++
			} else {
				over.Hours++
			}
			overs[rule][subject] = over
		}
		classes := map[rctl.Rule]float64{}
		for subject, entry := range p.Entries {
			for _, c := range covering.of(ctx, subject, entry.Origin) {
				switch rule := c.Rule; {
				case !isKept(rule):
				case rule.Per == rctl.Process:
					compare(rule, subject, entry.Largest[rule.Resource])
				case rule.Per == rctl.LoginClass:
					classes[rule] += entry.Peak[rule.Resource]
				default:
					compare(rule, subject, entry.Peak[rule.Resource])
				}
			}
		}
		for rule, ofMembers := range classes {
			// Their peaks may not have come together.
			if entry := p.Entries[rule.Subject]; entry != nil {
				ofMembers = entry.Peak[rule.Resource]
			}
			compare(rule, rule.Subject, ofMembers)
		}
	})
	for _, rule := range rules {
		impact := Impact{Rule: rule, Over: slices.AppendSeq([]Over{}, maps.Values(overs[rule]))}
		if rule.Action == rctl.Exempt {
			continue
		} else if !isKept(rule) {
			impact.Unknown = "the history has no such total"
		} else if rule.Subject.Kind == rctl.Jail && containers.SelectsByLabel(rule.Subject.Name) {
			impact.Unknown = "the history has no labels"
		} else if overs[rule] == nil {
			impact.Unknown = "the history has nobody that it covers"
		}
		impact.Sort()
		impacts = append(impacts, impact)
	}
	return impacts, seconds
}
