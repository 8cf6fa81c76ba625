package eventlog

import (
	"context"
	"slices"
	"strings"
	"time"

	"corral/internal/control"
)

// Follow is the route of `corral events`. Its first reply is an empty Event, which says that
// nothing will be missed from then on.
const Follow control.Route[Filter, Event] = "events"

// Filter selects events. A field that is left out selects them all.
type Filter struct {
	Kinds []Kind  `json:"kinds,omitempty"`
	UID   *uint32 `json:"uid,omitempty"`
	PID   uint32  `json:"pid,omitempty"`
	// Rule is text that the event's rule contains.
	Rule   string `json:"rule,omitempty"`
	Action string `json:"action,omitempty"`
}

// Kinds lists what a Filter can select. Lost is always sent.
var Kinds = []Kind{Placement, Failure, Displacement, Match, Denial, Held}

func (f Filter) matches(event Event) bool {
	return (len(f.Kinds) == 0 || slices.Contains(f.Kinds, event.Kind)) &&
		(f.UID == nil || *f.UID == event.UID) &&
		(f.PID == 0 || f.PID == event.PID) &&
		(f.Action == "" || f.Action == event.Action) &&
		strings.Contains(event.Rule, f.Rule)
}

// allowedTo narrows the filter of a user other than root to their own processes.
func (f Filter) allowedTo(peer control.Peer) (Filter, error) {
	if !peer.IsRoot() {
		if f.UID != nil && *f.UID != peer.UID {
			return f, control.ErrNotRoot
		}
		f.UID = &peer.UID
	}
	pid, err := peer.HostPID(int(f.PID))
	f.PID = uint32(pid)
	// The filter runs in the publisher, so a caller must not be able to make it slow.
	slices.Sort(f.Kinds)
	f.Kinds = slices.Compact(f.Kinds)
	f.Kinds = f.Kinds[:min(len(f.Kinds), len(Kinds)+1)]
	return f, err
}

// Routes serves `corral events`.
func (b *Bus) Routes(server *control.Server) {
	Follow.Stream(server, b.follow)
	History.Stream(server, serveHistory)
}

func (b *Bus) follow(ctx context.Context, peer control.Peer, filter Filter, send func(Event) error) error {
	filter, err := filter.allowedTo(peer)
	if err != nil {
		return err
	}
	listener, stop := b.Listen(filter.matches)
	defer stop()
	err = send(Event{})
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case event := <-listener.C:
			err = send(event)
		}
		if err == nil && len(listener.C) == 0 {
			if missed := listener.TakeMissed(); missed > 0 {
				err = send(Event{Time: time.Now(), Kind: Lost, Count: missed})
			}
		}
	}
	return err
}
