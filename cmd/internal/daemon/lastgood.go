package daemon

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"

	"corral/internal/nss"
	"corral/rules/source"
)

const lastGoodVersion = 1

// Texts are the files of each language, as they were read.
type Texts struct {
	Rules  []source.File `json:"rules"`
	Config []source.File `json:"config"`
	Limits []source.File `json:"limits"`
}

type lastGood struct {
	Version int `json:"version"`
	Texts
}

// saveLastGood keeps the texts of files that are in force. It leaves a copy that is the same alone,
// so that its time says since when they have been.
func (f *Files) saveLastGood(path string) error {
	data, err := json.MarshalIndent(lastGood{lastGoodVersion, f.Texts}, "", "  ")
	if old, _ := os.ReadFile(path); err != nil || bytes.Equal(old, data) {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return renameio.WriteFile(path, data, 0o600, renameio.WithTempDir(filepath.Dir(path)))
}

// loadLastGood parses what saveLastGood kept, and returns when that was.
func loadLastGood(path string, host nss.Host, ds *source.Diagnostics) (*Files, time.Time, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, time.Time{}, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, time.Time{}, err
	}
	var kept lastGood
	if err := json.Unmarshal(data, &kept); kept.Version > lastGoodVersion {
		return nil, time.Time{}, fmt.Errorf("%s has format %d, from a later Corral", path, kept.Version)
	} else if err != nil || kept.Version != lastGoodVersion {
		return nil, time.Time{}, fmt.Errorf("%s is damaged", path)
	}
	f := &Files{Texts: kept.Texts, treeWasRead: true}
	f.parseRules(host, ds)
	f.parseTree(ds)
	f.parseLimits(host, ds)
	return f, info.ModTime(), nil
}
