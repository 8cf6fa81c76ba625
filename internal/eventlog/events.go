// Package eventlog has the daemon's logger, and carries what it did to whoever follows `corral events`.
package eventlog

import (
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"
)

// Kind is the sort of an event.
type Kind string

// The kinds of event.
const (
	Placement    Kind = "placement"    // a process was moved
	Failure      Kind = "failure"      // a move failed
	Displacement Kind = "displacement" // something else moved a process away, to Destination
	Match        Kind = "match"        // an rctl rule acted, other than by denying
	Denial       Kind = "denial"       // an rctl rule refused a request
	Held         Kind = "held"         // a process cannot go on under a memoryuse:deny
	Lost         Kind = "lost"         // this listener was too slow and missed Count events
)

// Event is one line of `corral events --json`.
type Event struct {
	Time time.Time `json:"time"`
	Kind Kind      `json:"kind"`
	PID  uint32    `json:"pid,omitempty"`
	// UID is effective for placements and real for rctl rules, as each is matched.
	UID uint32 `json:"uid"`
	// User is the name of UID, which only the command fills in.
	User    string `json:"user,omitempty"`
	Command string `json:"command,omitempty"`
	// Rule is file:line for a placement, and the rule's text for an rctl rule.
	Rule        string `json:"rule,omitempty"`
	Action      string `json:"action,omitempty"`
	Destination string `json:"destination,omitempty"`
	Jail        string `json:"jail,omitempty"`
	Container   string `json:"container,omitempty"`
	// Usage is what an rctl rule's amount was compared with.
	Usage uint64 `json:"usage,omitempty"`
	// Setting is the file of a limit from cgconfig.conf, for which Rule stands.
	Setting string `json:"setting,omitempty"`
	// Notice is the devctl notice in FreeBSD's wording.
	Notice string `json:"notice,omitempty"`
	Error  string `json:"error,omitempty"`
	Count  uint64 `json:"count,omitempty"`
	DryRun bool   `json:"dry_run,omitempty"`
}

const listenerBacklog = 1024

// Bus hands each event to every listener, and never waits for one. The zero value is ready.
type Bus struct {
	mu        sync.RWMutex
	listeners map[*Listener]struct{}
}

// Listener receives events on C.
type Listener struct {
	C      chan Event
	wants  func(Event) bool
	missed atomic.Uint64
}

// TakeMissed returns how many events were dropped since the last call.
func (l *Listener) TakeMissed() uint64 { return l.missed.Swap(0) }

// HasListeners lets a hot path skip building an event that nobody would see.
func (b *Bus) HasListeners() bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return len(b.listeners) > 0
}

// Publish offers an event to the listeners.
func (b *Bus) Publish(event Event) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for listener := range b.listeners {
		if !listener.wants(event) {
			continue
		}
		select {
		case listener.C <- event:
		default:
			listener.missed.Add(1)
		}
	}
}

// Listen receives the events that wants accepts, until stop is called.
func (b *Bus) Listen(wants func(Event) bool) (listener *Listener, stop func()) {
	listener = &Listener{C: make(chan Event, listenerBacklog), wants: wants}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.listeners == nil {
		b.listeners = map[*Listener]struct{}{}
	}
	b.listeners[listener] = struct{}{}
	return listener, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.listeners, listener)
	}
}

// Quote keeps a name that a user chose from forging a field or a line, or steering a terminal.
// An ordinary name is unchanged.
func Quote(name string) string {
	odd := func(r rune) bool { return r == ' ' || r == '"' || r == unicode.ReplacementChar || !unicode.IsPrint(r) }
	if strings.ContainsFunc(name, odd) {
		return strconv.Quote(name)
	}
	return name
}
