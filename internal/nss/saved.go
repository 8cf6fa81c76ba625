package nss

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"
)

// What directories have said is kept in the state directory, so that a restart during an outage forgets nobody.

const savedVersion = 1

type savedAnswers struct {
	Version int           `json:"version"`
	Answers []savedAnswer `json:"answers"`
}

type savedAnswer struct {
	Kind      questionKind `json:"kind"`
	AskedName string       `json:"asked_name,omitempty"`
	AskedID   uint32       `json:"asked_id,omitempty"`
	ID        uint32       `json:"id,omitempty"`
	Name      string       `json:"name,omitempty"`
	Groups    []uint32     `json:"groups,omitempty"`
	Remote    []uint32     `json:"remote"`
	At        time.Time    `json:"at"`
}

func savedPath(stateDir string) string { return filepath.Join(stateDir, "accounts.json") }

// Restore comes before the first lookup. Its answers serve until the directories give their own.
func (c *Cache) Restore(stateDir string) {
	var saved savedAnswers
	text, _ := os.ReadFile(savedPath(stateDir))
	if json.Unmarshal(text, &saved) != nil || saved.Version != savedVersion {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, a := range saved.Answers {
		if a.Kind >= 0 && a.Kind < questionKinds && time.Since(a.At) < longestOutage {
			c.entries[Question{a.Kind, a.AskedName, a.AskedID}] = &entry{Answer: Answer{a.ID, a.Name, a.Groups, a.Remote, a.At}}
		}
	}
	c.unsaved = len(c.entries) < len(saved.Answers)
}

// Save writes them, if any has changed or been confirmed.
func (c *Cache) Save(stateDir string) error {
	saved := savedAnswers{Version: savedVersion}
	c.mu.Lock()
	isDue := c.unsaved
	c.unsaved = false
	for q, e := range c.entries {
		if isDue && len(e.remote) > 0 {
			saved.Answers = append(saved.Answers, savedAnswer{q.kind, q.name, q.id, e.ID, e.Name, e.Groups, e.remote, e.at})
		}
	}
	c.mu.Unlock()
	if !isDue {
		return nil
	}
	text, err := json.Marshal(saved)
	if err != nil {
		return err
	}
	return renameio.WriteFile(savedPath(stateDir), text, 0o600, renameio.WithTempDir(stateDir))
}

// Forget removes what was saved.
func Forget(stateDir string) error {
	if err := os.Remove(savedPath(stateDir)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
