package metrics

import (
	"errors"
	"strconv"
	"time"

	"corral/internal/nss"
)

const (
	nameLifetime = 5 * time.Minute
	// How long a scrape waits for names that it is the first to need.
	namePatience = 500 * time.Millisecond
)

// userNames labels users without letting a slow directory server hold up a scrape.
type userNames struct {
	memo *nss.Memo[uint32, string]
}

var errNoName = errors.New("no name")

func newUserNames(lookUp func(uid uint32) (string, error)) userNames {
	return userNames{nss.NewMemo(func(uid uint32) (string, error) {
		name, err := lookUp(uid)
		if err != nil {
			// In an outage NSS may say that there is no such user, which must not rename the series.
			return "", errNoName
		}
		return name, nil
	}, 1)}
}

// of names the uids, by number where no name is known. It forgets every other uid.
func (u userNames) of(uids []uint32) map[uint32]string {
	u.refresh(uids)
	known := u.memo.Known()
	names := make(map[uint32]string, len(uids))
	taken := make(map[string]bool, len(uids))
	for _, uid := range uids {
		// Two users with one label would spoil the scrape; no user's name has a colon.
		name := label(known[uid])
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

// refresh starts the lookups that are due, and waits a little for those of new users.
func (u userNames) refresh(uids []uint32) {
	wanted := make(map[uint32]bool, len(uids))
	var first []<-chan struct{}
	for _, uid := range uids {
		wanted[uid] = true
		if done, isNew := u.memo.Ask(uid, nameLifetime); isNew {
			first = append(first, done)
		}
	}
	u.memo.Forget(func(uid uint32) bool { return !wanted[uid] })
	deadline := time.After(namePatience)
	for _, done := range first {
		select {
		case <-done:
		case <-deadline:
			return
		}
	}
}
