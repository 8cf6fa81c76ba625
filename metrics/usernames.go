package metrics

import (
	"strconv"
	"sync"
	"time"
)

const (
	nameLifetime = 5 * time.Minute
	// How long a scrape waits for names that it is the first to need.
	namePatience = 500 * time.Millisecond
)

// userNames labels users without letting a slow directory server hold up a scrape.
type userNames struct {
	lookup func(uid uint32) (string, error)

	mu    sync.Mutex
	known map[uint32]userName
	busy  bool
}

type userName struct {
	name     string
	lookedUp time.Time
}

// of names the uids, by number where no name is known. It forgets every other uid.
func (u *userNames) of(uids []uint32) map[uint32]string {
	if done := u.refresh(uids); done != nil {
		select {
		case <-done:
		case <-time.After(namePatience):
		}
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	names := make(map[uint32]string, len(uids))
	taken := make(map[string]bool, len(uids))
	for _, uid := range uids {
		// Two users with one label would spoil the scrape; no user's name has a colon.
		name := label(u.known[uid].name)
		if name == "" {
			name = strconv.FormatUint(uint64(uid), 10)
		}
		if taken[name] {
			name += ":" + strconv.FormatUint(uint64(uid), 10)
		}
		names[uid], taken[name] = name, true
	}
	return names
}

// refresh starts the lookups that are due. It returns a channel if new users are worth waiting for.
func (u *userNames) refresh(uids []uint32) (done chan struct{}) {
	u.mu.Lock()
	defer u.mu.Unlock()
	var fresh, stale []uint32
	kept := make(map[uint32]userName, len(uids))
	for _, uid := range uids {
		name, isKnown := u.known[uid]
		if !isKnown {
			fresh = append(fresh, uid)
			continue
		}
		if kept[uid] = name; time.Since(name.lookedUp) > nameLifetime {
			stale = append(stale, uid)
		}
	}
	u.known = kept
	if u.busy || len(fresh)+len(stale) == 0 {
		return nil
	}
	u.busy = true
	finished := make(chan struct{})
	go func() {
		u.lookUp(fresh)
		close(finished)
		u.lookUp(stale)
		u.mu.Lock()
		defer u.mu.Unlock()
		u.busy = false
	}()
	return finished
}

func (u *userNames) lookUp(uids []uint32) {
	for _, uid := range uids {
		name, err := u.lookup(uid)
		u.mu.Lock()
		if err != nil {
			// An outage must not rename the series.
			name = u.known[uid].name
		}
		u.known[uid] = userName{name, time.Now()}
		u.mu.Unlock()
	}
}
