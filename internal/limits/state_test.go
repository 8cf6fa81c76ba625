package limits

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"corral/rules/rctl"
)

// Every later release must read this file: never change it.
const stateV1 = "testdata/state-v1.json"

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
	if rules, damage, err := readState(stateV1); !slices.Equal(rules, rulesOfStateV1(t)) || damage != "" || err != nil {
		t.Errorf("got %v, %q, %v", rules, damage, err)
	}
}

func TestStateRoundTrips(t *testing.T) {
	path := statePath(t.TempDir())
	for _, want := range [][]rctl.Rule{nil, rulesOfStateV1(t), nil} {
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
	whole, err := os.ReadFile(stateV1)
	if err != nil {
		t.Fatal(err)
	}
	for length := range len(whole) - 1 {
		cut := string(whole[:length])
		want := slices.DeleteFunc(rulesOfStateV1(t), func(rule rctl.Rule) bool { return !strings.Contains(cut, fmt.Sprintf("%q", rule)) })
		path := mustStateFile(t, whole[:length])
		rules, damage, err := readState(path)
		kept, keptErr := os.ReadFile(path + ".damaged")
		if !slices.Equal(rules, want) || damage == "" || err != nil || keptErr != nil || string(kept) != cut {
			t.Fatalf("cut at %d: got %v, %q, %v; want %v and a copy", length, rules, damage, err, want)
		}
	}
}

func TestStateOfALaterVersionIsRefused(t *testing.T) {
	_, _, err := readState(mustStateFile(t, []byte(`{"version": 2, "rules": [{"new": "shape"}]}`)))
	if err == nil || !strings.Contains(err.Error(), "later Corral") {
		t.Errorf("got %v", err)
	}
}
