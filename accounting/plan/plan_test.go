package plan

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"corral/rules/rctl"
)

const (
	web, inner, system, db = 10, 11, 12, 13
	ann, crew, lab         = 1001, 200, 300
	annsSlice              = "/user.slice/user-1001.slice"
)

// fullHost can enforce anything. The daemon is in system.slice.
func fullHost() *Host {
	return &Host{
		Refused: map[Hooks]string{}, SetsRlimits: true, CountsIO: true,
		Hierarchy: "unified", Controllers: []string{"cpu", "memory", "pids"}, SetsCgroups: true,
		Tree:   Tree{Paths: map[uint32]string{RootCgroup: "/", web: "/web", inner: "/web/a b", system: "/system.slice", db: "/system.slice/db.service"}},
		Spared: []string{"/init.scope", "/system.slice/corral.service"},
		GIDs:   map[string]uint32{"crew": crew, "lab": lab},
	}
}

func mustRules(t *testing.T, texts ...string) (rules Rules) {
	t.Helper()
	for _, text := range texts {
		rule, err := rctl.ParseRule(text, nil)
		if err != nil {
			t.Fatal(err)
		}
		rules.List = append(rules.List, rule)
	}
	return rules
}

func without(hooks Hooks) func(*Host) {
	return func(h *Host) {
		for group := range hooks.Groups() {
			h.Refused[group] = "no such function"
		}
	}
}

func TestEachRuleGetsItsEnforcer(t *testing.T) {
	as := func(*Host) {}
	for _, c := range []struct {
		rule        string
		change      func(*Host)
		slice, want string
	}{
		{"user:1001:maxproc:deny=5", as, annsSlice, "a hook"},
		{"user:1001:memoryuse:sigkill=1g", as, annsSlice, "a hook"},
		{"user:1001:openfiles:deny=9", as, "", "a hook and RLIMIT_NOFILE"},
		{"user:1001:openfiles:deny=9", func(h *Host) { h.SetsRlimits = false }, "", "a hook"},
		{"user:1001:openfiles:deny=9/process", without(FileHooks), "", "RLIMIT_NOFILE"},
		{"user:0:openfiles:deny=9", as, "", "a hook"},
		{"user:0:memorylocked:deny=1m", as, "", "RLIMIT_MEMLOCK"},
		{"user:1001:writebps:throttle=1m", as, annsSlice, "the freezer"},
		{"user:1001:pcpu:deny=50", as, "", "the freezer"},
		{"user:1001:pcpu:deny=50", as, annsSlice, "cpu.max on user-1001.slice"},
		{"user:1001:pcpu:deny=0", as, annsSlice, "the freezer"},
		{"loginclass:crew:memoryuse:deny=1g/user", as, annsSlice, "the freezer and memory.high on user-1001.slice"},
		{"loginclass:crew:pcpu:deny=50", as, annsSlice, "cpu.max on user-1001.slice"},
		{"user:1001:pcpu:deny=50/loginclass", as, annsSlice, "the freezer"},
		{"jail:db:pcpu:deny=50", as, "", "cpu.max on db.service"},
		{"jail:/web/*:swapuse:deny=0", as, "", `memory.swap.max on "/web/a b"`},
		{"jail:web:pcpu:deny=50/process", as, "", "the freezer"},
		{"jail:system.slice:pcpu:deny=50", as, "", "the freezer"},
		{"jail:0:pcpu:deny=50", as, "", "the freezer"},
		{"jail:web:pcpu:deny=50", func(h *Host) { h.IsV1 = true }, "", "the freezer"},
		{"jail:web:pcpu:deny=50", func(h *Host) { h.Controllers = []string{"memory"} }, "", "the freezer"},
		{"jail:web:pcpu:deny=50", func(h *Host) { h.OnlyUnder = "/web/a b" }, "", "the freezer"},
		{"jail:web:pcpu:deny=50", func(h *Host) { h.Unwritable = map[uint32]bool{web: true} }, "", "the freezer"},
		{"jail:web:maxproc:deny=5", without(ForkHooks), "", "pids.max on /web"},
		{"jail:web:nthr:deny=5", func(h *Host) { without(ForkHooks)(h); h.Unwritable = map[uint32]bool{web: true} }, "", "nothing: pids.max could not be set"},
		{"jail:web:pcpu:deny=50", func(h *Host) { h.DryRun = true }, "", "nothing: this is a dry run"},
		{"jail:wbe:pcpu:deny=50", as, "", "nothing: no cgroup, unit or container has that name"},
		{"loginclass:crwe:pcpu:deny=50/user", as, annsSlice, "nothing: no group has that name"},
		{"user:1001:pcpu:exempt", as, annsSlice, ""},
	} {
		host, rules := fullHost(), mustRules(t, c.rule)
		c.change(host)
		p, cover := Build(rules, host), Cover{Rule: rules.List[0]}
		if bound := p.Subjects[cover.Rule.Subject]; len(bound) > 0 {
			cover.Subject = bound[0]
		}
		if got := p.EnforcerOf(cover, c.slice).String(); got != c.want || p.Refusal != nil {
			t.Errorf("%s is held by %q (%v), want %q", c.rule, got, p.Refusal, c.want)
		}
	}
}

func TestWhatCannotBeEnforcedIsRefused(t *testing.T) {
	for _, c := range []struct {
		rule   string
		change func(*Host)
		want   string
	}{
		{"loginclass:crew:nthr:log=1", without(MapIterators), "cannot be kept up to date"},
		{"user:1:nshm:log=1", without(SegmentHooks), "nshm:log cannot be enforced: no such function"},
		{"user:1:openfiles:deny=9", without(FileHooks), "no such function"},
		{"user:1:maxproc:deny=1", without(ForkHooks), "only for a jail's own total"},
		{"jail:system.slice:nthr:deny=1", without(ForkHooks), "holds init, the daemon"},
		{"jail:web:nthr:deny=1", func(h *Host) { without(ForkHooks)(h); h.Controllers = nil }, "no pids controller"},
		{"jail:web:nthr:log=1", func(h *Host) { h.Hierarchy = "" }, "no cgroup hierarchy"},
		{"user:1:memorylocked:deny=1", func(h *Host) { h.SetsRlimits = false }, "CAP_SYS_RESOURCE"},
		{"user:1:readbps:log=1", func(h *Host) { h.CountsIO = false }, "CONFIG_TASK_IO_ACCOUNTING"},
	} {
		host := fullHost()
		c.change(host)
		if err := Build(mustRules(t, c.rule), host).Refusal; err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %v, want %q", c.rule, err, c.want)
		}
	}
}

func TestARuleInForceIsNotRefusedWhenTheDaemonEntersItsJail(t *testing.T) {
	host, rules := fullHost(), mustRules(t, "jail:web:nthr:deny=9")
	without(ForkHooks)(host)
	host.InForce, host.Spared = *Build(rules, host), []string{"/web"}
	p := Build(rules, host)
	if e := p.EnforcerOf(Cover{Rule: rules.List[0], Subject: SubjectOf(rctl.Jail, web)}, ""); p.Refusal != nil || e.Reason != pidsHoldsTooMuch || len(p.Cgroups) > 0 {
		t.Errorf("it is held by %v, with %v and the refusal %v", e, p.Cgroups, p.Refusal)
	}
}

func TestARuleWithoutRoomSaysSo(t *testing.T) {
	var texts []string
	for amount := range MaxLimits + 1 {
		texts = append(texts, fmt.Sprintf("jail:%s:nthr:log=%d", []string{"web", "/web"}[amount%2], amount))
	}
	host := fullHost()
	p := Build(mustRules(t, texts...), host)
	covers := p.CoversOfJail("web", host.Tree)
	if p.Refusal == nil || p.EnforcerOf(covers[MaxLimits-1], "").By != Hook || p.EnforcerOf(covers[MaxLimits], "").Reason == "" {
		t.Errorf("the refusal is %v, and the last rule is held by %v", p.Refusal, p.EnforcerOf(covers[MaxLimits], ""))
	}
}

func TestExemptLiftsOnlyTheRulesOfOtherClasses(t *testing.T) {
	p := Build(mustRules(t, "loginclass:default:nthr:deny=1/user", "loginclass:crew:nthr:deny=2/user", "loginclass:crew:nthr:exempt",
		"loginclass:default:nsem:deny=3/user", "user:1001:nthr:deny=4", "jail:0:nthr:deny=5"), fullHost())
	var amounts []uint64
	for _, c := range p.CoversOfUser(ann, []uint32{crew}) {
		if c.Rule.Action != rctl.Exempt {
			amounts = append(amounts, c.Rule.Amount)
		}
	}
	if !slices.Equal(amounts, []uint64{4, 2, 5, 3}) {
		t.Errorf("the amounts are %v", amounts)
	}
	if ofRoot := p.CoversOfUser(0, []uint32{crew}); len(ofRoot) > 0 {
		t.Errorf("root is covered by %v", ofRoot)
	}
}

func TestARuleKeepsItsIDWhenAnotherHasItsHash(t *testing.T) {
	host, rules := fullHost(), mustRules(t, "user:1:nthr:log=1", "user:2:nthr:log=1")
	kept, added := rules.List[0], rules.List[1]
	id := hashOf(added.String())
	host.InForce = Plan{IDs: map[rctl.Rule]uint32{kept: id}, ByID: map[uint32]rctl.Rule{id: kept}}
	if p := Build(Rules{List: []rctl.Rule{added, kept}}, host); p.IDs[kept] != id || p.IDs[added] == id || len(p.ByID) != 2 {
		t.Errorf("the ids are %v", p.IDs)
	}
}
