package eventlog

import (
	"errors"
	"slices"
	"testing"

	"corral/internal/control"
)

var errEnough = errors.New("enough")

// followed publishes the events while the follower is busy, and returns the first few that it gets.
func followed(t *testing.T, uid uint32, filter Filter, published []Event, few int) (got []Event, err error) {
	var bus Bus
	err = bus.follow(t.Context(), control.Peer{UID: uid}, filter, func(event Event) error {
		if event.Kind == "" {
			for _, event := range published {
				bus.Publish(event)
			}
		} else if got = append(got, event); len(got) == few {
			return errEnough
		}
		return nil
	})
	return got, err
}

func TestFiltersAndPrivacy(t *testing.T) {
	published := []Event{
		{Kind: Placement, UID: 0, PID: 10, Rule: "/etc/cgrules.conf:3"},
		{Kind: Denial, UID: 7, PID: 11, Rule: "user:7:maxproc:deny=1", Action: "deny"},
		{Kind: Match, UID: 8, PID: 12, Rule: "user:8:nthr:devctl=1", Action: "devctl"},
	}
	for _, c := range []struct {
		caller uint32
		filter Filter
		first  int
	}{
		{0, Filter{}, 0},
		{0, Filter{Kinds: []Kind{Match, Denial}}, 1},
		{0, Filter{UID: new(uint32(8))}, 2},
		{0, Filter{PID: 11}, 1},
		{0, Filter{Rule: "nthr"}, 2},
		{0, Filter{Action: "devctl"}, 2},
		{8, Filter{}, 2},
	} {
		if got, _ := followed(t, c.caller, c.filter, published, 1); !slices.Equal(got, published[c.first:c.first+1]) {
			t.Errorf("uid %d, %+v: got %+v", c.caller, c.filter, got)
		}
	}
	if _, err := followed(t, 8, Filter{UID: new(uint32(0))}, published, 1); !errors.Is(err, control.ErrNotRoot) {
		t.Errorf("following another user: %v", err)
	}
}

func TestSlowFollowerIsToldWhatItMissed(t *testing.T) {
	got, _ := followed(t, 0, Filter{}, slices.Repeat([]Event{{Kind: Denial}}, listenerBacklog+5), listenerBacklog+1)
	if last := got[listenerBacklog]; last.Kind != Lost || last.Count != 5 {
		t.Errorf("got %+v, want 5 lost", last)
	}
}
