package ruledb

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"corral/rules/rctl"
)

// Every later release must read these files: never change them.
const stateV1, stateV2 = "testdata/state-v1.json", "testdata/state-v2.json"

func entriesOfStateV2(t *testing.T) list {
	entries := addedEntries(mustRules(t, "l:1000-60000:maxproc:deny=100/user", "u:1001:maxproc:exempt", "u:1002:pcpu:deny=50"))
	entries[2].until = time.Date(2030, time.March, 1, 14, 0, 0, 250e6, time.UTC)
	return entries
}

func TestStateOfVersion2Opens(t *testing.T) {
	if rules, damage, err := readState(stateV2); !slices.Equal(rules, entriesOfStateV2(t)) || damage != "" || err != nil {
		t.Errorf("got %v, %q, %v", rules, damage, err)
	}
}

func rulesOfStateV1(t *testing.T) []rctl.Rule {
	return mustRules(t, "u:1001:maxproc:deny=100", "l:default:memoryuse:sigrtmin+2=1g/user", "j:system.slice/web-*:writebps:throttle=1m")
}

func mustStateFile(t *testing.T, data []byte) string {
	t.Helper()
	path := statePath(t.TempDir())
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestStateOfVersion1Opens(t *testing.T) {
	if rules, damage, err := readState(stateV1); !slices.Equal(rules, addedEntries(rulesOfStateV1(t))) || damage != "" || err != nil {
		t.Errorf("got %v, %q, %v", rules, damage, err)
	}
}

func TestStateRoundTrips(t *testing.T) {
	path := statePath(t.TempDir())
	for _, want := range []list{nil, addedEntries(rulesOfStateV1(t)), entriesOfStateV2(t), nil} {
		if err := writeState(path, want); err != nil {
			t.Fatal(err)
		}
		if rules, damage, err := readState(path); !slices.Equal(rules, want) || damage != "" || err != nil {
			t.Errorf("got %v, %q, %v; want %v", rules, damage, err, want)
		}
	}
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestStateCutAtAnyByteKeepsExactlyTheWholeRules(t *testing.T) {
	checkCuts(t, stateV1, addedEntries(rulesOfStateV1(t)))
	checkCuts(t, stateV2, entriesOfStateV2(t))
}

func checkCuts(t *testing.T, fixture string, all list) {
	whole, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	for length := range len(whole) - 1 {
		cut := string(whole[:length])
		want := all.where(func(e entry) bool { return strings.Contains(cut, e.rule.String()+`"`) })
		path := mustStateFile(t, whole[:length])
		rules, damage, err := readState(path)
		kept, keptErr := os.ReadFile(path + ".damaged")
		if !slices.Equal(rules, want) || damage == "" || err != nil || keptErr != nil || string(kept) != cut {
			t.Fatalf("cut at %d: got %v, %q, %v; want %v and a copy", length, rules, damage, err, want)
		}
	}
}

func TestStateOfALaterVersionIsRefused(t *testing.T) {
	_, _, err := readState(mustStateFile(t, []byte(`{"version": 3, "rules": [{"new": "shape"}]}`)))
	if err == nil || !strings.Contains(err.Error(), "later Corral") {
		t.Errorf("got %v", err)
	}
}
