package nss

import (
	"slices"
	"time"
)

const (
	// longestOutage is how long an account is kept that no directory confirms or denies.
	longestOutage = 24 * time.Hour
	// mostWitnesses bounds the lookups that tell an outage from a deletion.
	mostWitnesses = 4
)

// askThroughOutage asks the source. While a directory server is down, NSS says that there is no such
// account, or leaves groups out. That is believed only while some other account of a directory is found.
func (c *Cache) askThroughOutage(q Question, old Answer) (Answer, error) {
	now, err := c.ask(c.source, q)
	if err == nil && q.kind != askGroups {
		return now, nil
	}
	lost := slices.DeleteFunc(slices.Clone(old.remote), func(id uint32) bool { return slices.Contains(now.Groups, id) })
	switch {
	case len(lost) == 0 || time.Since(old.at) >= longestOutage:
		return now, err
	case c.directoryAnswers(q, lost):
		// The outage may have ended just now.
		return c.ask(c.directSource(), q)
	case err != nil:
		return old, nil
	}
	return Answer{Groups: append(now.Groups, lost...), remote: old.remote, at: old.at}, nil
}

func (c *Cache) directSource() Source {
	if _, isSystem := c.source.(System); isSystem && hasNscd() {
		return uncached{}
	}
	return c.source
}

func (c *Cache) ask(source Source, q Question) (a Answer, err error) {
	switch q.kind {
	case askUserID:
		a.ID, err = source.UserID(q.name)
	case askGroupID:
		a.ID, err = source.GroupID(q.name)
	case askUserName:
		a.Name, err = source.UserName(q.id)
	case askGroupName:
		a.Name, err = source.GroupName(q.id)
	default:
		a.Groups, err = source.GroupsOf(q.id)
	}
	if err != nil {
		return Answer{}, err
	}
	a.remote, a.at = c.noticeEdits(false)().notIn(q, a), time.Now()
	return a, nil
}

// notIn returns the ids of an answer that the files do not account for.
func (f *localFiles) notIn(q Question, a Answer) []uint32 {
	id := max(q.id, a.ID)
	user, isLocal := f.users[id]
	switch q.kind {
	case askGroups:
		return slices.DeleteFunc(slices.Clone(a.Groups), func(gid uint32) bool { return slices.Contains(user.Groups, gid) })
	case askGroupID, askGroupName:
		isLocal = f.groups[id]
	}
	if isLocal {
		return nil
	}
	return []uint32{id}
}

// isDirectorysID leaves out the ids that systemd answers for by itself.
func isDirectorysID(id uint32) bool { return id >= 1000 && (id < 60001 || id > 65535) }

// directoryAnswers reports whether some account of a directory is found: first the groups that a user has lost.
func (c *Cache) directoryAnswers(doubted Question, lost []uint32) bool {
	var witnesses []Question
	c.mu.Lock()
	for q, e := range c.entries {
		if q != doubted && len(e.remote) > 0 && isDirectorysID(e.remote[0]) {
			if witnesses = append(witnesses, q); len(witnesses) == mostWitnesses {
				break
			}
		}
	}
	c.mu.Unlock()
	if doubted.kind == askGroups {
		witnesses = slices.Insert(witnesses, 0, Question{kind: askGroupName, id: lost[0]}, NameOf(doubted.id))
	}
	return slices.ContainsFunc(witnesses, func(q Question) bool {
		found, _ := c.ask(c.directSource(), q)
		return len(found.remote) > 0
	})
}
