package ruledb

import (
	"strings"
	"testing"
	"time"

	"corral/rules/rctl"
	"corral/rules/source"
)

func mustRules(t *testing.T, texts ...string) (rules []rctl.Rule) {
	t.Helper()
	for _, text := range texts {
		rule, err := rctl.ParseRule(text, nil)
		if err != nil {
			t.Fatal(err)
		}
		rules = append(rules, rule)
	}
	return rules
}

func fileOf(lines ...string) []rctl.FileRule {
	return rctl.ParseFiles([]source.File{{Path: "f", Text: strings.Join(lines, "\n")}}, nil, new(source.Diagnostics)).Limits
}

func wantListing(t *testing.T, listing []Listed, want ...string) {
	t.Helper()
	var got []string
	for _, listed := range listing {
		got = append(got, strings.TrimSpace(listed.Rule.String()+" "+listed.Source))
	}
	if got, want := strings.Join(got, "\n"), strings.Join(want, "\n"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestListingOrderAndReplacement(t *testing.T) {
	db := list{}.with(addedEntries(mustRules(t,
		"j:a:nthr:log=1", "u:2:nthr:deny=1", "u:2:nthr:log=1", "u:2:nthr:log=2", "l:x:nthr:log=1",
		"u:2:nthr:deny=9", "u:2:nthr:log=1", "u:1:nthr:log=1")))
	wantListing(t, db.listing(mustRules(t, "p:5:nthr:log=1")),
		"process:5:nthr:log=1", "loginclass:x:nthr:log=1", "user:1:nthr:log=1",
		"user:2:nthr:log=1", "user:2:nthr:deny=9", "user:2:nthr:log=2", "jail:a:nthr:log=1")
}

func TestReloadReplacesOnlyTheFilesRules(t *testing.T) {
	db := list{}.reloaded(fileOf("u:1:nthr:deny=1", "u:2:nthr:deny=2", "u:3:nthr:deny=3"))
	db = db.with(addedEntries(mustRules(t, "u:2:nthr:deny=20", "u:3:nthr:deny=3", "u:4:nthr:deny=4")))
	wantListing(t, db.listing(nil), "user:1:nthr:deny=1 f:1", "user:2:nthr:deny=20", "user:3:nthr:deny=3 f:3", "user:4:nthr:deny=4")

	edited := fileOf("u:4:nthr:deny=4", "u:2:nthr:deny=2", "u:5:nthr:deny=5")
	wantListing(t, db.reloaded(edited).listing(nil), "user:2:nthr:deny=20", "user:3:nthr:deny=3", "user:4:nthr:deny=4 f:1", "user:5:nthr:deny=5 f:3")

	var ds source.Diagnostics
	if db.warnOfOverrides(edited, &ds); len(ds) != 1 || !strings.HasPrefix(ds.String(), "f:2:1: warning: overridden by user:2:nthr:deny=20") {
		t.Errorf("got %s", ds)
	}
}

func TestATimedRuleStandsInUntilItEnds(t *testing.T) {
	soon, later := time.Unix(100, 0), time.Unix(200, 0)
	timed := func(until time.Time, rule string) list {
		return list{{rule: mustRules(t, rule)[0], added: true, until: until}}
	}
	without := func(db list, end time.Time) list {
		return db.where(func(e entry) bool { return !e.until.Equal(end) })
	}
	file := fileOf("u:1:nthr:deny=100")
	db := list{}.reloaded(file).with(timed(later, "u:1:nthr:deny=50")).with(timed(soon, "u:1:nthr:deny=20")).reloaded(file)
	wantListing(t, db.listing(nil), "user:1:nthr:deny=20")
	wantListing(t, without(db, soon).listing(nil), "user:1:nthr:deny=50")
	wantListing(t, without(without(db, soon), later).listing(nil), "user:1:nthr:deny=100 f:1")

	if lasting := db.with(addedEntries(mustRules(t, "u:1:nthr:deny=7"))); len(lasting) != 1 || lasting[0].isTimed() {
		t.Errorf("a rule without an end left %v", lasting)
	}
	if extended := db.with(timed(later, "u:1:nthr:deny=20")).listing(nil); len(extended) != 1 || !extended[0].Until.Equal(later) {
		t.Errorf("adding it again gave %v", extended)
	}
	if same := db.with(timed(soon, "u:1:nthr:deny=100")).listing(nil); len(same) != 1 || !same[0].Until.IsZero() || same[0].Rule.Amount != 100 {
		t.Errorf("a rule that would come back as it is gave %v", same)
	}
}
