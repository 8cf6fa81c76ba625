package nss

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// A lookup that blocks holds a thread. Each kind has its own, so that none starves another.
	maxFollowedAtOnce, maxFetchedAtOnce = 64, 32
	// At maxEntries the ids without an account are forgotten: a user can have 65,536 subordinate uids.
	maxEntries = 65536
	// lifetime is how long Fetch takes an answer for fresh.
	lifetime = time.Minute
)

// ErrSlow means that there is no answer yet. The lookup goes on, and its answer is kept.
var ErrSlow = errors.New("the account lookup has not answered")

// Cache keeps NSS's answers, so that a known account never waits for a directory server. An error
// other than ErrUnknown is taken for an outage, and replaces no answer.
//
// What a lookup with a context has asked is followed: Refresh keeps it fresh, and reports a change.
// What Fetch has asked stays fresh only while it is fetched, and a change in it places no process anew.
type Cache struct {
	source    Source
	readFiles func() *localFiles
	// These have a token for each lookup in progress.
	followedSlots, fetchedSlots [questionKinds]chan struct{}

	mu      sync.Mutex
	entries map[Question]*entry
	sweepAt int
	// files reads that version of the local files, the first time.
	files   func() *localFiles
	version FilesVersion
	changed bool
	// unsaved says that a directory has answered since the last Save.
	unsaved   bool
	listeners []func()
}

type entry struct {
	Answer
	// err is ErrSlow until the first lookup returns.
	err      error
	followed bool
	// isFirst lasts until a followed question has had a fresh answer.
	isFirst bool
	// These are of the latest lookup to return, and of the one in progress.
	answeredAt, askedAt time.Time
	version             FilesVersion
	// pending is closed when the lookup in progress returns, and nil without one.
	pending chan struct{}
}

// NewCache returns an empty cache of this machine's accounts.
func NewCache() *Cache { return NewCacheOf(System{}) }

// NewCacheOf asks the source for what the local files lack.
func NewCacheOf(source Source) *Cache {
	c := &Cache{source: source, readFiles: readLocalFiles, entries: map[Question]*entry{}, sweepAt: maxEntries}
	for kind := range questionKinds {
		c.followedSlots[kind], c.fetchedSlots[kind] = make(chan struct{}, maxFollowedAtOnce), make(chan struct{}, maxFetchedAtOnce)
	}
	c.noticeEdits(true)
	return c
}

// UserID returns the uid of a user name.
func (c *Cache) UserID(ctx context.Context, name string) (uint32, error) {
	found, err := c.follow(ctx, Question{kind: askUserID, name: name})
	return found.ID, err
}

// GroupID returns the gid of a group name.
func (c *Cache) GroupID(ctx context.Context, name string) (uint32, error) {
	found, err := c.follow(ctx, GIDOf(name))
	return found.ID, err
}

// UserName returns the name of a uid.
func (c *Cache) UserName(ctx context.Context, uid uint32) (string, error) {
	found, err := c.follow(ctx, NameOf(uid))
	return found.Name, err
}

// GroupName returns the name of a gid.
func (c *Cache) GroupName(ctx context.Context, gid uint32) (string, error) {
	found, err := c.follow(ctx, Question{kind: askGroupName, id: gid})
	return found.Name, err
}

// GroupsOf returns a user's primary group and the groups that list the user as a member.
func (c *Cache) GroupsOf(ctx context.Context, uid uint32) ([]uint32, error) {
	found, err := c.follow(ctx, GroupsOf(uid))
	return found.Groups, err
}

// follow waits only for the first fresh answer.
func (c *Cache) follow(ctx context.Context, q Question) (Answer, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entryFor(q)
	if !e.followed {
		if e.followed, e.isFirst = true, c.isStale(e); e.isFirst {
			c.start(q, e)
		}
	}
	if done := e.pending; e.isFirst {
		c.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
	if e.isFirst && len(e.remote) == 0 {
		return Answer{}, ErrSlow
	} else if e.err != nil {
		return Answer{}, e.err
	}
	return e.Answer, nil
}

// Fetch starts the lookups whose answers are missing, old, or from before an edit of the local files.
// It waits for all but the merely old, and reports whether they returned. The patience counts from
// the start of each lookup, so one that hangs costs it only once.
func (c *Cache) Fetch(patience time.Duration, questions ...Question) (answered bool) {
	c.noticeEdits(false)
	deadlines := map[chan struct{}]time.Time{}
	c.mu.Lock()
	for _, q := range questions {
		e := c.entryFor(q)
		if c.isStale(e) {
			c.start(q, e)
		}
		if e.answeredAt.IsZero() || e.version != c.version {
			deadlines[e.pending] = e.askedAt.Add(patience)
		}
	}
	c.mu.Unlock()
	answered = true
	for done, deadline := range deadlines {
		select {
		case <-done:
		case <-time.After(time.Until(deadline)):
			answered = answered && isClosed(done)
		}
	}
	return answered
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// Known returns the answer so far, and starts no lookup. With ErrUnknown it still has the name of a
// deleted user.
func (c *Cache) Known(q Question) (Answer, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[q]; e != nil {
		return e.Answer, e.err
	}
	return Answer{}, ErrSlow
}

// KnownGroups returns the groups of each user that NSS has answered for.
func (c *Cache) KnownGroups() map[uint32][]uint32 { return c.groups(false) }

// FollowedGroups returns those of them that GroupsOf was asked for.
func (c *Cache) FollowedGroups() map[uint32][]uint32 { return c.groups(true) }

func (c *Cache) groups(onlyFollowed bool) map[uint32][]uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	known := map[uint32][]uint32{}
	for q, e := range c.entries {
		if q.kind == askGroups && (e.followed && !e.isFirst || !onlyFollowed) && isAnswer(e.err) {
			known[q.id] = e.Groups
		}
	}
	return known
}

// OnGroupChange has a function called when a group's id or a user's groups become known or change.
func (c *Cache) OnGroupChange(listener func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listeners = append(c.listeners, listener)
}

// Refresh repeats the followed lookups one after another, and blocks as NSS does. It reports whether
// one of their answers has changed since it last did so.
func (c *Cache) Refresh() (changed bool) {
	c.noticeEdits(true)
	return c.refresh(func(Question, *entry) bool { return true })
}

// RefreshUnknownUsers is Refresh for the names of users that were not found.
func (c *Cache) RefreshUnknownUsers() (changed bool) {
	return c.refresh(func(q Question, e *entry) bool { return q.kind == askUserID && e.err != nil })
}

func (c *Cache) refresh(isWanted func(Question, *entry) bool) (changed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for q, e := range maps.Clone(c.entries) {
		if e.followed && !e.isFirst && isWanted(q, e) {
			done := c.start(q, e)
			c.mu.Unlock()
			<-done
			c.mu.Lock()
		}
	}
	changed, c.changed = c.changed, false
	return changed
}

// noticeEdits returns the local files as they are now.
func (c *Cache) noticeEdits(reread bool) func() *localFiles {
	c.mu.Lock()
	defer c.mu.Unlock()
	if version := LocalFilesVersion(); reread || version != c.version {
		c.files, c.version = sync.OnceValue(c.readFiles), version
	}
	return c.files
}

func (c *Cache) isStale(e *entry) bool {
	return e.version != c.version || time.Since(e.answeredAt) > lifetime
}

func (c *Cache) entryFor(q Question) *entry {
	if c.entries[q] == nil {
		if len(c.entries) >= c.sweepAt {
			maps.DeleteFunc(c.entries, func(_ Question, e *entry) bool { return e.err != nil && e.pending == nil })
			c.sweepAt = max(maxEntries, 2*len(c.entries))
		}
		c.entries[q] = &entry{err: ErrSlow}
	}
	return c.entries[q]
}

// start makes each lookup only once at a time.
func (c *Cache) start(q Question, e *entry) <-chan struct{} {
	if e.pending == nil {
		slots := c.fetchedSlots[q.kind]
		if e.followed {
			slots = c.followedSlots[q.kind]
		}
		e.pending, e.askedAt = make(chan struct{}), time.Now()
		go c.answer(q, e, slots)
	}
	return e.pending
}

// answer asks again if the local files are edited meanwhile, since its answer will count as fresh.
func (c *Cache) answer(q Question, e *entry, slots chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for again := true; again; again = e.version != c.version {
		files, version, old := c.files, c.version, e.Answer
		c.mu.Unlock()
		now, isLocal := files().answer(q)
		var err error
		if !isLocal {
			slots <- struct{}{}
			now, err = c.askThroughOutage(q, old)
			<-slots
		}
		c.mu.Lock()
		c.store(q, e, now, err)
		e.answeredAt, e.version = time.Now(), version
	}
	close(e.pending)
	e.pending, e.isFirst = nil, false
}

func isAnswer(err error) bool { return err == nil || errors.Is(err, ErrUnknown) }

func (c *Cache) store(q Question, e *entry, now Answer, err error) {
	if !isAnswer(err) && isAnswer(e.err) {
		return
	}
	if err != nil {
		now = Answer{Name: e.Name}
	}
	differs := (err == nil) != (e.err == nil) || now.ID != e.ID || now.Name != e.Name || !slices.Equal(now.Groups, e.Groups)
	c.changed = c.changed || differs && e.followed && !e.isFirst
	if (differs || !isAnswer(e.err) && isAnswer(err)) && (q.kind == askGroupID || q.kind == askGroups) {
		for _, listener := range c.listeners {
			go listener()
		}
	}
	c.unsaved = c.unsaved || len(now.remote)+len(e.remote) > 0
	e.Answer, e.err = now, err
}

// RefreshInterval is how often to ask again about everyone. Each user's groups can take a millisecond of CPU.
func (c *Cache) RefreshInterval() time.Duration {
	const usersEachMinute = 100
	return time.Duration(max(1, len(c.KnownGroups())/usersEachMinute)) * time.Minute
}
