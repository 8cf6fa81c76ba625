package plan

import (
	"slices"
	"strings"
	"testing"

	"corral/rules/rctl"
)

func TestAnExemptJailIsSparedClassesAndPatterns(t *testing.T) {
	const fake = 14
	host := fullHost()
	host.Spared, host.Paths[fake] = nil, annsSlice+"/user@1001.service/db.service"
	p := Build(mustRules(t, "loginclass:default:pcpu:deny=1/user", "user:1001:pcpu:deny=2", "jail:sys*:pcpu:deny=3", "jail:d*:pcpu:deny=4",
		"jail:db:pcpu:log=5", "jail:db:pcpu:exempt"), host)
	for jails, want := range map[[MaxDepth]uint32][]uint64{{RootCgroup, system, db}: {2, 5}, {RootCgroup, system}: {1, 2, 3}, {RootCgroup, fake}: {1, 2, 4, 5}} {
		var amounts []uint64
		for _, c := range p.Covers(&Process{Owner: Owner{Uid: ann, Jails: jails}, Classes: []uint32{DefaultClass}}, rctl.PCPU) {
			amounts = append(amounts, c.Rule.Amount)
		}
		if slices.Sort(amounts); !slices.Equal(amounts, want) {
			t.Errorf("in %v: %v, want %v", jails, amounts, want)
		}
	}
	for _, cgroup := range []string{"/system.slice", "/system.slice/db.service"} {
		if limits := p.Cgroups[cgroup].Limits; limits != nil {
			t.Errorf("%s has %v", cgroup, limits)
		}
	}
	if got := p.BudgetsOf(ann, nil, "/system.slice/db.service")[SubjectOf(rctl.User, ann)][rctl.PCPU]; got != 2 {
		t.Errorf("the service's budget is %d", got)
	}
	if unbound := p.Unbound(); len(unbound) != 1 || !strings.Contains(unbound[0].Reason, "only its path") {
		t.Error(unbound)
	}
}
