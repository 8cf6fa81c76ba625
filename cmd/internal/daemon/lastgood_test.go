package daemon

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"corral/internal/nss"
	"corral/rules/source"
)

// Every later release must read this file: never change it.
const lastGoodV1 = "testdata/last-good-v1.json"

func TestLastGoodOfVersion1OpensAndRoundTrips(t *testing.T) {
	path := lastGoodV1
	for range 2 {
		var ds source.Diagnostics
		f, _, err := loadLastGood(path, nss.NewHost(nss.NewCache()), &ds)
		if err != nil || len(ds) > 0 {
			t.Fatal(err, ds)
		}
		if len(f.Rules) != 1 || f.Tree.Groups[0].Name != "batch" || f.Limits[0].Position.FileLine() != "/etc/rctl.conf:2" {
			t.Errorf("got %+v", f)
		}
		if path = filepath.Join(t.TempDir(), "new", "kept.json"); f.saveLastGood(path) != nil {
			t.Fatal("not saved")
		}
	}
}

func TestUnreadableLastGoodIsExplained(t *testing.T) {
	for text, want := range map[string]string{`{"version": 1, "rul`: "damaged", "{}": "damaged", `{"version": 2, "rules": 5}`: "later Corral"} {
		path := filepath.Join(t.TempDir(), "kept.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, _, err := loadLastGood(path, nss.NewHost(nss.NewCache()), new(source.Diagnostics)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}
