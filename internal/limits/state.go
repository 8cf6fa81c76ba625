package limits

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"corral/rules/rctl"
)

const stateVersion = 1

// savedState is the state file: the rules added with `rctl -a`, oldest first.
type savedState struct {
	Version int         `json:"version"`
	Rules   []rctl.Rule `json:"rules"`
}

func statePath(stateDir string) string { return filepath.Join(stateDir, "rctl.json") }

func writeState(path string, rules []rctl.Rule) error {
	if len(rules) == 0 {
		// Removal needs no space, so `rctl -r :` holds on a full disk.
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	data, err := json.MarshalIndent(savedState{stateVersion, rules}, "", "  ")
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o600, renameio.WithTempDir(filepath.Dir(path)))
}

// readState returns the saved rules. Of a damaged file it returns those that are whole, and says
// what is wrong. A file of a later version is an error: starting without it would overwrite it.
func readState(path string) (rules []rctl.Rule, damage string, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, "", nil
	} else if err != nil {
		return nil, "", err
	}
	var header struct{ Version int }
	if json.Unmarshal(data, &header) == nil && header.Version > stateVersion {
		return nil, "", fmt.Errorf("%s has format %d, from a later Corral; this one reads format %d: upgrade, or remove the file",
			path, header.Version, stateVersion)
	}
	var state savedState
	if json.Unmarshal(data, &state) == nil && state.Version == stateVersion {
		return state.Rules, "", nil
	}

	rules = salvage(data)
	damage = fmt.Sprintf("%s was damaged, and %d rules were recovered from it", path, len(rules))
	// A link needs no space for data, and outlasts the file's replacement.
	kept := path + ".damaged"
	_ = os.Remove(kept)
	if os.Link(path, kept) == nil {
		damage += "; the original is " + kept
	}
	return rules, damage, nil
}

// salvage trusts a line only with its closing quote, so "deny=100" is never read as "deny=10".
func salvage(data []byte) (rules []rctl.Rule) {
	for line := range bytes.Lines(data) {
		var rule rctl.Rule
		if json.Unmarshal(bytes.TrimRight(line, ",\n"), &rule) == nil && rule != (rctl.Rule{}) {
			rules = append(rules, rule)
		}
	}
	return rules
}
