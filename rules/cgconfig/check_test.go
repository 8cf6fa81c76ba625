package cgconfig

import (
	"strings"
	"testing"

	"corral/internal/nss"
	"corral/rules/source"
)

type fakeAccounts map[string]uint32

func (f fakeAccounts) GroupID(name string) (uint32, error) { return f.UserID(name) }

func (f fakeAccounts) UserID(name string) (uint32, error) {
	if id, found := f[name]; found {
		return id, nil
	}
	return 0, nss.ErrUnknown
}

func TestResolveFinalFullStop(t *testing.T) {
	config := mustLoad(t, "a cpu.shares=5 tuid=jr. tgid=7 cuid=gone cgid=db.")
	var ds source.Diagnostics
	resolver := Resolver{Accounts: fakeAccounts{"jr.": 1, "jr": 2, "db": 3}, Diagnostics: &ds}
	resolver.Resolve(config.Groups[0].Perm)
	owners := resolver.Resolve(config.Groups[0].Perm)
	if want := (Owners{Owner{UID: 1, GID: 7}, Owner{UID: -1, GID: 3}}); *owners != want {
		t.Errorf("got %+v, want %+v", *owners, want)
	}
	wantDiagnostics(t, ds, `^f:1:32: there is no user "gone"`, `^f:1:42: warning: .*"db", without the full stop`)
}

func TestCheck(t *testing.T) {
	config := mustLoad(t, `group a { perm { task { uid = gone; } }
		cpu { cpu.share = 5; }
		memory { memory.swappiness = 10; } }`)
	var ds source.Diagnostics
	config.Check(true, fakeAccounts{}, &ds)
	wantDiagnostics(t, ds, `^f:1:.*warning: there is no user`, `^f:2:.*did you mean "cpu.shares"`, `^f:3:.*warning: .*no counterpart in cgroup v2`)
}

func TestCheckDestinations(t *testing.T) {
	config := mustLoad(t, "group web/shop { cpu { } } group batch { cpu { } } group 5% { } template users/%u { cpu { } }")
	var destinations []Destination
	for i, pattern := range strings.Fields(`web/shop batch 5\% users/%u web bacth user/%u bacth web`) {
		destinations = append(destinations, Destination{source.Position{File: "r", Line: i + 1}, []string{"cpu"}, pattern})
	}
	misses := []string{`^r:6: warning: .*did you mean "batch"`, `^r:7: warning: .*did you mean "users/%u"`}
	var v1, v2 source.Diagnostics
	config.CheckDestinations(destinations, false, &v1)
	wantDiagnostics(t, v1, misses...)
	config.CheckDestinations(destinations, true, &v2)
	wantDiagnostics(t, v2, append([]string{`^r:5: warning: .*"web" cannot both hold processes and control its child "web/shop"`}, misses...)...)
}

func TestScopeCgroup(t *testing.T) {
	for slice, want := range map[string]string{"a-b.slice": "/a.slice/a-b.slice/s.scope", "-.slice": "/s.scope"} {
		if got := (&Scope{Slice: slice, Name: "s.scope"}).Cgroup(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
