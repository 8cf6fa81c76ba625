// Package control is the socket between the commands and the daemon. A connection carries one
// request as a line of JSON, and then one reply line, or many for a stream.
package control

import (
	"encoding/json"
	"os"
	"path/filepath"
)

// DefaultStateDir holds the socket, the lock and the state file.
const DefaultStateDir = "/run/corral"

// Root may send every rule of a file.
const maxRequestBytes, maxRootRequestBytes = 64 << 10, 16 << 20

// Route names a request and fixes the types of both its ends.
type Route[Request, Reply any] string

type request struct {
	Route string          `json:"route"`
	Body  json.RawMessage `json:"body"`
}

type reply struct {
	Error string          `json:"error,omitempty"`
	Body  json.RawMessage `json:"body,omitempty"`
}

// StateDir returns the state directory that clients use.
func StateDir() string {
	if dir := os.Getenv("CORRAL_STATE_DIR"); dir != "" {
		return dir
	}
	return DefaultStateDir
}

func socketPath(stateDir string) string { return filepath.Join(stateDir, "control.sock") }
