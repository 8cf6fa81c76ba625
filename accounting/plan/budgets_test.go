package plan

import (
	"reflect"
	"testing"

	"corral/rules"
	"corral/rules/rctl"
)

func TestWhichRulesGiveUsersCgroups(t *testing.T) {
	own, ofCrew := SubjectOf(rctl.User, ann), SubjectOf(rctl.LoginClass, crew)
	for text, want := range map[string]map[Subject]CgroupLimits{
		"user:1001:pcpu:deny=50":                       {own: {rctl.PCPU: 50}},
		"loginclass:crew:swapuse:deny=0/user":          {own: {rctl.SwapUse: 0}},
		"loginclass:crew:memoryuse:deny=9":             {ofCrew: {rctl.MemoryUse: 9}},
		"loginclass:default:pcpu:sigxcpu=50/user":      {own: {}},
		"loginclass:1000-2000:readbps:throttle=1/user": {own: {}},
		"user:1001:memoryuse:sigkill=9":                {own: {rctl.MemoryUse: OnlyCounted}},
		"user:1001:pcpu:log=50":                        {},
		"user:1001:memoryuse:devctl=50":                {},
		"user:1001:pcpu:deny=0":                        {},
		"user:1001:pcpu:deny=50/process":               {},
		"user:1001:pcpu:deny=50/loginclass":            {},
		"user:1001:maxproc:deny=50":                    {},
		"user:0:pcpu:deny=50":                          {},
		"jail:0:pcpu:deny=50/user":                     {},
	} {
		p := Build(mustRules(t, text), fullHost())
		if got := p.BudgetsOf(ann, []uint32{crew}, ""); !reflect.DeepEqual(got, want) {
			t.Errorf("%s gives %v", text, got)
		}
		placed := new(rules.Bound).With(p.Placing().Users).Match(rules.Process{UID: ann, GID: ann, Groups: []uint32{crew}})
		if placed != nil != (len(want) > 0) {
			t.Errorf("%s has her placed by %v", text, placed)
		}
	}
}

func TestAMoveLeavesOnlyTheJailsThatBind(t *testing.T) {
	for text, want := range map[string]string{
		"jail:db:nthr:deny=9": "db", "jail:system.slice:nthr:sigkill=9": "system.slice", "jail:d*:nthr:deny=9": "d*",
		"jail:db:nthr:log=9": "", "jail:0:nthr:deny=9": "", "jail:web:nthr:deny=9": "", "jail:user.slice:nthr:deny=9": "",
	} {
		if got := Build(mustRules(t, text), fullHost()).JailLeft("/system.slice/db.service", annsSlice); got != want {
			t.Errorf("%s: %q", text, got)
		}
	}
}
