//go:build guest

package api_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
)

//guest:shares
//guest:quick v2
func TestV2EachRuleSaysWhatHoldsIt(t *testing.T) {
	addAccounts(t)
	guest.RemoveNewCgroups(t)
	pid := guest.Start(t, guest.As(joe, "sleep", "600"))
	guest.Must(t, os.Mkdir(guest.JailDir("/shop"), 0o755))
	guest.Write(t, guest.JailDir("/shop")+"/cgroup.procs", fmt.Sprint(pid))
	want := map[string]string{
		"user:3001:maxproc:deny=90":          "a hook",
		"user:3001:openfiles:deny=900":       "a hook and RLIMIT_NOFILE",
		"user:3001:pcpu:deny=80":             "the freezer",
		"jail:shop:pcpu:deny=50":             "cpu.max on /shop",
		"jail:shop:memoryuse:deny=268435456": "the freezer and memory.high on /shop",
	}
	const misspelt = "jail:shpo:pcpu:deny=50"
	guest.SharedDaemon(t, guest.Setup{Limits: strings.Join(append(slices.Collect(maps.Keys(want)), misspelt), "\n")})

	text := guest.MustRun(t, "corral", "explain", fmt.Sprint(pid))
	for rule, enforcer := range want {
		if !regexp.MustCompile(regexp.QuoteMeta(rule) + ` .*\n +held by ` + regexp.QuoteMeta(enforcer) + `\n`).MatchString(text) {
			t.Errorf("%s is not held by %s in:\n%s", rule, enforcer, text)
		}
	}
	if quota := guest.Read(t, guest.JailDir("/shop")+"/cpu.max"); quota != "50000 100000" {
		t.Errorf("cpu.max is %s", quota)
	}

	var listed []struct {
		Rule   string
		HeldBy string `json:"held_by"`
	}
	guest.Must(t, json.Unmarshal([]byte(guest.MustRun(t, "rctl", "-l", "--json", fmt.Sprint("process:", pid), "jail:shpo")), &listed))
	got := map[string]string{}
	for _, one := range listed {
		got[one.Rule] = one.HeldBy
	}
	if want[misspelt] = "nothing: no cgroup, unit or container has that name"; !maps.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
