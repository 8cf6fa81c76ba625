package ruledb

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"

	"corral/rules/rctl"
)

// Version 2 adds timed rules. A file without any is written as version 1, which every release reads.
const stateVersion = 2

// savedState is the state file: the rules added with `rctl -a`, oldest first.
type savedState struct {
	Version int         `json:"version"`
	Rules   []rctl.Rule `json:"rules"`
	Timed   []timedRule `json:"timed,omitempty"`
}

// timedRule is saved as one string, "END RULE", so that damage cannot part a rule from its end.
type timedRule entry

func (t timedRule) MarshalText() ([]byte, error) {
	return fmt.Appendf(nil, "%s %s", t.until.Format(time.RFC3339Nano), t.rule), nil
}

func (t *timedRule) UnmarshalText(text []byte) error {
	end, rule, _ := bytes.Cut(text, []byte(" "))
	t.added = true
	return errors.Join(t.until.UnmarshalText(end), t.rule.UnmarshalText(rule))
}

func (s savedState) entries() list {
	entries := addedEntries(s.Rules)
	for _, timed := range s.Timed {
		if timed.added {
			entries = append(entries, entry(timed))
		}
	}
	return entries
}

func statePath(stateDir string) string { return filepath.Join(stateDir, "rctl.json") }

func writeState(path string, added list) error {
	if len(added) == 0 {
		// Removal needs no space, so `rctl -r :` holds on a full disk.
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	state := savedState{Version: 1, Rules: added.where(func(e entry) bool { return !e.isTimed() }).rules()}
	for _, e := range added.where(entry.isTimed) {
		state.Version, state.Timed = stateVersion, append(state.Timed, timedRule(e))
	}
	data, err := json.MarshalIndent(state, "", "  ")
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o600, renameio.WithTempDir(filepath.Dir(path)))
}

// readState returns the saved rules. Of a damaged file it returns those that are whole, and says
// what is wrong. A file of a later version is an error: starting without it would overwrite it.
func readState(path string) (rules list, damage string, err error) {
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
	if json.Unmarshal(data, &state) == nil && state.Version >= 1 {
		return state.entries(), "", nil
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
func salvage(data []byte) list {
	var state savedState
	for line := range bytes.Lines(data) {
		var rule rctl.Rule
		var timed timedRule
		if line = bytes.TrimRight(line, ",\n"); json.Unmarshal(line, &rule) == nil {
			state.Rules = append(state.Rules, rule)
		} else if json.Unmarshal(line, &timed) == nil {
			state.Timed = append(state.Timed, timed)
		}
	}
	return state.entries()
}
