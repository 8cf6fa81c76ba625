package hook

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/rules/rctl"
)

func TestEveryProgramIsInOneGroup(t *testing.T) {
	spec, err := account.LoadAccount()
	if err != nil {
		t.Fatal(err)
	}
	grouped := append(programsOf(plan.PermanentHooks|plan.RuleHooks|plan.MapIterators), account.AccountProgPass, account.AccountProgDenyMmapLsm)
	slices.Sort(grouped)
	if compiled := slices.Sorted(maps.Keys(spec.Programs)); !slices.Equal(grouped, compiled) {
		t.Errorf("the groups have\n%v, and the object has\n%v", grouped, compiled)
	}
}

// Without this a rule could be accepted where nothing would enforce it.
func TestEveryDenyNeedsAHookOrAnRlimit(t *testing.T) {
	for resource := range rctl.Resource(rctl.NumResources) {
		if !resource.Deniable() {
			continue
		}
		host := plan.Host{Refused: map[plan.Hooks]string{}}
		for group := range (^onTracepoints).Groups() {
			host.Refused[group] = "only tracepoints work"
		}
		rule := rctl.Rule{Subject: rctl.Subject{Kind: rctl.User, ID: 1}, Resource: resource, Action: rctl.Deny, Amount: 1, Per: rctl.Process}
		if p := plan.Build(plan.Rules{List: []rctl.Rule{rule}}, &host); p.Refusal == nil && (!p.Pauses || p.Hooks == 0) {
			t.Errorf("%v:deny needs only %v", resource, programsOf(p.Hooks))
		}
	}
}

func TestCountersMatchTheKernelsUsage(t *testing.T) {
	usage := account.AccountUsage{CputimeNs: 1, Maxproc: 2, Nsemop: 3, WallclockNs: 4, WriteOps: 5}
	want := Counters{rctl.CPUTime: 1, rctl.MaxProc: 2, rctl.NSemop: 3, rctl.WallClock: 4, rctl.WriteIOPS: 5}
	if unsafe.Sizeof(usage) != unsafe.Sizeof(want) || *CountersOf(&usage) != want {
		t.Errorf("%+v reads as %v", usage, *CountersOf(&usage))
	}
}

func TestOnlyAChangeForOneUserNarrowsAPass(t *testing.T) {
	const before = "user:1:nthr:log=9 user:2:openfiles:deny=9 "
	build := func(text string) *plan.Plan {
		var rules plan.Rules
		for word := range strings.FieldsSeq(text) {
			rule, err := rctl.ParseRule(word, nil)
			if err != nil {
				t.Fatal(err)
			}
			rules.List = append(rules.List, rule)
		}
		return plan.Build(rules, &plan.Host{SetsRlimits: true})
	}
	for after, want := range map[string]audience{
		before + "user:0:maxproc:log=9":                    1,
		before + "user:7:maxproc:deny=9 user:7:nthr:log=9": 8,
		before + "user:7:openfiles:deny=9/process":         8,
		"user:1:nthr:log=8 user:2:openfiles:deny=9":        2,
		"user:1:nthr:log=9":                                3,
		before:                                             everyone,
		"":                                                 everyone,
		before + "user:7:nthr:log=9 user:8:nthr:log=9":  everyone,
		before + "user:7:nthr:log=9/jail":               everyone,
		before + "user:7:nthr:log=9/loginclass":         everyone,
		before + "user:7:nthr:log=9 user:8:nthr:exempt": everyone,
		before + "user:7:memorylocked:deny=1m":          everyone,
		before + "loginclass:default:nthr:log=9/user":   everyone,
	} {
		if got := audienceOf(build(after), build(before)); got != want {
			t.Errorf("%q: got %d, want %d", after, got, want)
		}
	}
}
