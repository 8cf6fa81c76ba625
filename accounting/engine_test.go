package accounting

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"corral/rules/rctl"
	"corral/rules/source"
)

func TestWithoutAccountingRulesAreRefusedAndSavedOnesKept(t *testing.T) {
	stateDir := t.TempDir()
	stateFile := filepath.Join(stateDir, "rctl.json")
	if err := os.WriteFile(stateFile, []byte(`{"version": 1, "rules": ["user:1:nthr:log=1", "user:2:nthr:log=1"]}`), 0o600); err != nil {
		t.Fatal(err)
	}
	e, err := Open(Options{StateDir: stateDir, Mode: Never, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	e.cause = errors.New("an old kernel")
	if err := e.Rules.Apply(nil); err != nil {
		t.Fatal(err)
	}
	var ds source.Diagnostics
	file := rctl.ParseFiles([]source.File{{Path: "f", Text: "u:3:nthr:log=1"}}, nil, new(source.Diagnostics)).Limits
	e.Rules.Check(file, &ds)
	added := e.Rules.Add([]rctl.Rule{file[0].Rule}, time.Time{})
	if !ds.Has(source.Error) || !strings.Contains(added[0].Error, "an old kernel") {
		t.Errorf("a rule was accepted: %s%+v", ds, added)
	}
	if listed, _ := e.Rules.List(); len(listed) > 0 {
		t.Errorf("%v is listed", listed)
	}
	for _, f := range e.Features() {
		if !f.Degraded {
			t.Errorf("%+v", f)
		}
	}

	filter, _ := rctl.ParseFilter("u:1", nil)
	if _, err := e.Rules.Remove([]rctl.Filter{filter}); err != nil {
		t.Fatal(err)
	}
	if state, _ := os.ReadFile(stateFile); strings.Contains(string(state), "user:1") || !strings.Contains(string(state), "user:2") {
		t.Errorf("the state file has %s", state)
	}
}
