package plan

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"corral/rules/rctl"
)

// scene is a host, rules that it accepts, and processes, all drawn from a seed.
type scene struct {
	*rand.Rand
	host      *Host
	rules     []rctl.Rule
	processes []Owner
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func forEachScene(t *testing.T, check func(t *testing.T, s *scene)) {
	for seed := range uint64(300) {
		s := &scene{Rand: rand.New(rand.NewPCG(seed, 26)), host: fullHost()}
		h := s.host
		h.IsV1, h.SetsRlimits, h.Unwritable = s.IntN(4) == 0, s.IntN(4) > 0, map[uint32]bool{pick[uint32](s.Rand, 0, 0, web, db): true}
		h.Groups = map[uint32][]uint32{ann: {crew}, ann + 1: {lab, crew}}
		without(pick(s.Rand, 0, 0, ForkHooks, FileHooks|GrowthHooks))(h)
		for range s.IntN(14) {
			s.rules = append(s.rules, s.rule())
		}
		for _, uid := range []uint32{0, ann, ann + 1, 5000} {
			for _, jails := range [][MaxDepth]uint32{{RootCgroup}, {RootCgroup, web}, {RootCgroup, web, inner}, {RootCgroup, system, db}} {
				s.processes = append(s.processes, Owner{Uid: uid, Jails: jails})
			}
		}
		if check(t, s); t.Failed() {
			t.Fatalf("seed %d, with the rules %v", seed, s.rules)
		}
	}
}

func (s *scene) rule() rctl.Rule {
	for {
		text := pick(s.Rand, "user:0", "user:1001", "user:1002", "loginclass:default", "loginclass:crew", "loginclass:lab", "loginclass:gone",
			"loginclass:1000-2000", "jail:0", "jail:web", "jail:/web/*", "jail:db", "jail:system.slice", "jail:gone") +
			pick(s.Rand, ":pcpu", ":memoryuse", ":swapuse", ":maxproc", ":openfiles", ":writebps")
		if s.IntN(8) == 0 {
			text += ":exempt"
		} else {
			text += fmt.Sprint(pick(s.Rand, ":deny=", ":deny=", ":deny=", ":log=", ":sigterm=", ":throttle="), s.IntN(9), pick(s.Rand, "", "", "", "/process", "/user", "/loginclass", "/jail"))
		}
		if rule, err := rctl.ParseRule(text, nil); err == nil {
			if _, err := s.host.Admit(rule); err == nil {
				return rule
			}
		}
	}
}

func (s *scene) build(rules ...rctl.Rule) *Plan { return Build(Rules{List: rules}, s.host) }

func (s *scene) covers(p *Plan, owner Owner) []Cover {
	return p.AllCovers(&Process{PID: 99, Owner: owner, Classes: p.ClassesOf(owner.Uid, s.host.Groups[owner.Uid])})
}

// choosesItsTotal is a rule whose /jail or /loginclass means the nearest one that any rule names.
func choosesItsTotal(rule rctl.Rule) bool {
	return rule.Per != rule.Subject.Kind && (rule.Per == rctl.Jail || rule.Per == rctl.LoginClass)
}

func isAsTight(after, before CgroupLimits) bool {
	for resource, amount := range before {
		if now, has := after[resource]; !has || now > amount {
			return false
		}
	}
	return true
}

func TestAddingARuleThatIsNotExemptNeverLoosensAnother(t *testing.T) {
	forEachScene(t, func(t *testing.T, s *scene) {
		added := s.rule()
		for added.Action == rctl.Exempt {
			added = s.rule()
		}
		before, after := s.build(s.rules...), s.build(slices.Insert(slices.Clone(s.rules), s.IntN(len(s.rules)+1), added)...)
		for _, owner := range s.processes {
			now := s.covers(after, owner)
			for _, c := range s.covers(before, owner) {
				if !slices.ContainsFunc(now, func(other Cover) bool { return other == c || other.Rule == c.Rule && choosesItsTotal(c.Rule) }) {
					t.Errorf("%v takes %v from %+v", added, c, owner)
				}
				if was, is := before.EnforcerOf(c, ""), after.EnforcerOf(c, ""); was != is {
					t.Errorf("%v hands %v from %v to %v", added, c, was, is)
				}
			}
			groups := s.host.Groups[owner.Uid]
			for subject, limits := range before.BudgetsOf(owner.Uid, groups, "") {
				if !isAsTight(after.BudgetsOf(owner.Uid, groups, "")[subject], limits) {
					t.Errorf("%v loosens a budget of %d", added, owner.Uid)
				}
			}
		}
		for cgroup, jail := range before.Cgroups {
			if !isAsTight(after.Cgroups[cgroup].Limits, jail.Limits) {
				t.Errorf("%v loosens %s", added, cgroup)
			}
		}
		if before.Hooks&^after.Hooks != 0 || before.Pauses && !after.Pauses {
			t.Errorf("%v takes away hooks or the freezer", added)
		}
	})
}

func TestEveryRuleHasAnEnforcerThatIsReadyOrAReason(t *testing.T) {
	forEachScene(t, func(t *testing.T, s *scene) {
		p := s.build(s.rules...)
		if p.Refusal != nil || s.host.Refusal(p.Hooks) != "" {
			t.Errorf("rules that were admitted give %v, and the hooks %b", p.Refusal, p.Hooks)
		}
		for _, owner := range s.processes {
			for _, c := range s.covers(p, owner) {
				e, needed := p.EnforcerOf(c, ""), allHooksOf(c.Rule)
				isReady := map[Mechanism]bool{
					Nothing: e.Reason != "" || c.Rule.Action == rctl.Exempt,
					Hook:    p.Hooks&needed == needed,
					Rlimit:  e.Rlimit != "" && p.LowersRlimit(c.Rule),
					Cgroup:  e.Cgroup != "",
					Freezer: (c.Rule.Suspends() && p.Suspends || !c.Rule.Suspends() && p.Pauses) && p.Hooks&needed == needed,
				}[e.By]
				if jail := p.Cgroups[e.Cgroup]; !isReady || e.Cgroup != "" && (jail.Unwritable || !isAsTight(jail.Limits, CgroupLimits{c.Rule.Resource: c.Rule.Amount})) {
					t.Errorf("%v is held by %+v", c, e)
				}
			}
		}
	})
}

func TestNoControllerHoldsInitOrTheDaemon(t *testing.T) {
	forEachScene(t, func(t *testing.T, s *scene) {
		for cgroup := range s.build(s.rules...).Cgroups {
			if cgroup == "/" || cgroup == "/system.slice" {
				t.Errorf("%s gets limits", cgroup)
			}
		}
	})
}

func TestADryRunChangesNothing(t *testing.T) {
	forEachScene(t, func(t *testing.T, s *scene) {
		wet := s.build(s.rules...)
		s.host.DryRun = true
		if dry := s.build(s.rules...); dry.Pauses || len(dry.Cgroups) > 0 || dry.Any(dry.LowersRlimit) || dry.Hooks != wet.Hooks {
			t.Errorf("the plan is %+v", dry)
		}
	})
}

func TestThePlanDependsOnNeitherOrderNorHistory(t *testing.T) {
	forEachScene(t, func(t *testing.T, s *scene) {
		first, shuffled := s.build(s.rules...), slices.Clone(s.rules)
		s.host.InForce = *first
		if again := s.build(s.rules...); !reflect.DeepEqual(first, again) {
			t.Errorf("built again, %+v became %+v", first, again)
		}
		s.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
		other := s.build(shuffled...)
		if !maps.Equal(first.IDs, other.IDs) || !maps.Equal(first.jailEnforcers, other.jailEnforcers) || !reflect.DeepEqual(first.Cgroups, other.Cgroups) || other.ChangesBudgets(first) {
			t.Errorf("in another order, %+v became %+v", first, other)
		}
	})
}
