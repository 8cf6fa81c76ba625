package limits

import (
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"

	"corral/internal/control"
	"corral/rules/rctl"
	"corral/rules/source"
)

func TestWithoutAccountingRulesAreRefusedAndSavedOnesKept(t *testing.T) {
	l := &Limits{options: Options{StateDir: t.TempDir()}, log: slog.New(slog.DiscardHandler), engine: noEngine{errors.New("an old kernel")}}
	saved := addedEntries(mustRules(t, "u:1:nthr:log=1", "u:2:nthr:log=1"))
	l.db.Store(&saved)
	if err := l.Apply(nil); err != nil {
		t.Fatal(err)
	}
	root := control.Peer{}
	var ds source.Diagnostics
	l.Check(fileOf("u:3:nthr:log=1"), &ds)
	added, _ := l.add(root, mustRules(t, "u:3:nthr:log=1"))
	if !ds.Has(source.Error) || !strings.Contains(added[0].Error, "an old kernel") {
		t.Errorf("a rule was accepted: %s%+v", ds, added)
	}
	listed, _ := l.list(root, rctl.Filter{})
	wantListing(t, listed)
	for _, f := range l.Features() {
		if !f.Degraded {
			t.Errorf("%+v", f)
		}
	}

	filter, _ := rctl.ParseFilter("u:1", nil)
	if _, err := l.remove(root, []rctl.Filter{filter}); err != nil {
		t.Fatal(err)
	}
	if state, _ := os.ReadFile(statePath(l.options.StateDir)); strings.Contains(string(state), "user:1") || !strings.Contains(string(state), "user:2") {
		t.Errorf("the state file has %s", state)
	}
}
