package metrics

import (
	"cmp"
	"strconv"
	"time"

	"corral/internal/nss"
)

// namePatience is how long a scrape waits for names that it is the first to need.
const namePatience = 500 * time.Millisecond

// nameUsers labels the uids, by number where no name is known.
func nameUsers(accounts *nss.Cache, uids []uint32) subjectNames {
	questions := make([]nss.Question, len(uids))
	for i, uid := range uids {
		questions[i] = nss.NameOf(uid)
	}
	accounts.Fetch(namePatience, questions...)
	names, taken := make(subjectNames, len(uids)), make(map[string]bool, len(uids))
	for i, uid := range uids {
		// In an outage NSS may say that there is no such user, which must not rename the series.
		known, _ := accounts.Known(questions[i])
		number := strconv.FormatUint(uint64(uid), 10)
		name := cmp.Or(label(known.Name), number)
		// Two users with one label would spoil the scrape; no user's name has a colon.
		if taken[name] {
			name += ":" + number
		}
		names[uid], taken[name] = name, true
	}
	return names
}
