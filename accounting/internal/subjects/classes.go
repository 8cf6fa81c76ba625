// Package subjects finds the groups that login classes mean, and the cgroups that jails mean.
package subjects

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"corral/accounting/internal/kernel"
	"corral/internal/nss"
	"corral/rules/rctl"
)

const (
	// NSSPatience is how long a change of rules waits for NSS. Later answers are applied as they come.
	NSSPatience = time.Second
	// NSSLifetime is how long an answer is used before it is asked for again.
	NSSLifetime = time.Minute
	// maxLookups bounds the threads that a hanging directory server can tie up.
	maxLookups = 32
	// maxLocalUsers bounds the users of /etc/passwd who are looked up before they run anything.
	maxLocalUsers = 1000
)

// Groups is the account database. Its calls may block.
type Groups interface {
	GroupID(name string) (uint32, error)
	GroupsOf(uid uint32) ([]uint32, error)
}

// Classes remembers what NSS said. No method but Resolve blocks, and a failed lookup changes nothing.
type Classes struct {
	source  Groups
	changed func()
	// lookups only says when to ask. The answers are kept here, where none is dropped for room.
	lookups *nss.Memo[question, struct{}]

	mu     sync.Mutex
	gids   map[string]uint32
	groups map[uint32][]uint32
	files  string
}

// question asks for the gid of a class, or without one for the groups of a user.
type question struct {
	class string
	uid   uint32
}

// NewClasses takes what to call when an answer is news.
func NewClasses(source Groups, changed func()) *Classes {
	c := &Classes{source: source, changed: changed, gids: map[string]uint32{}, groups: map[uint32][]uint32{}}
	c.lookups = nss.NewMemo(c.answer, maxLookups)
	return c
}

// answer asks again if the local files are edited meanwhile, since its answer will count as fresh.
func (c *Classes) answer(q question) (struct{}, error) {
	for {
		files := c.filesVersion()
		if q.class != "" && c.lookUpClass(q.class) || q.class == "" && c.lookUpUser(q.uid) {
			c.changed()
		}
		if c.filesVersion() == files {
			return struct{}{}, nil
		}
	}
}

func (c *Classes) filesVersion() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.files
}

func (c *Classes) lookUpClass(name string) (isNews bool) {
	gid, err := c.source.GroupID(name)
	c.mu.Lock()
	defer c.mu.Unlock()
	old, had := c.gids[name]
	if err == nil {
		c.gids[name] = gid
	} else if errors.Is(err, nss.ErrUnknown) {
		delete(c.gids, name)
	}
	now, has := c.gids[name]
	return has != had || now != old
}

func (c *Classes) lookUpUser(uid uint32) (isNews bool) {
	gids, err := c.source.GroupsOf(uid)
	if err != nil && !errors.Is(err, nss.ErrUnknown) {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	old, had := c.groups[uid]
	c.groups[uid] = gids
	return !had || !slices.Equal(old, gids)
}

// AskUser starts a lookup, unless its answer is fresh or on its way. The channel is nil if there is
// nothing to wait for.
func (c *Classes) AskUser(uid uint32) <-chan struct{} {
	done, _ := c.lookups.Ask(question{uid: uid}, NSSLifetime)
	return done
}

func (c *Classes) askClass(name string) <-chan struct{} {
	if _, _, isRange := (rctl.Subject{Kind: rctl.LoginClass, Name: name}).UIDs(); isRange || name == rctl.DefaultClass {
		return nil
	}
	done, _ := c.lookups.Ask(question{class: name}, NSSLifetime)
	return done
}

// Resolve looks up classes and users, and reports whether all were answered in time.
func (c *Classes) Resolve(names []string, uids []uint32, patience time.Duration) bool {
	c.NoticeEdits()
	var lookups []<-chan struct{}
	for _, name := range names {
		lookups = append(lookups, c.askClass(name))
	}
	for _, uid := range uids {
		lookups = append(lookups, c.AskUser(uid))
	}
	deadline := time.After(patience)
	for _, done := range lookups {
		if done != nil {
			select {
			case <-done:
			case <-deadline:
				return false
			}
		}
	}
	return true
}

// NoticeEdits makes every answer stale if the local account files have changed. It returns
// their version.
func (c *Classes) NoticeEdits() string {
	var files string
	for _, path := range []string{"/etc/passwd", "/etc/group"} {
		if info, err := os.Stat(path); err == nil {
			files += fmt.Sprint(info.ModTime().UnixNano(), info.Size(), " ")
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if files != c.files {
		c.files = files
		c.lookups.Forget(func(question) bool { return true })
	}
	return files
}

func (c *Classes) GID(name string) (uint32, bool) {
	if name == rctl.DefaultClass {
		return kernel.DefaultClass, true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	gid, known := c.gids[name]
	return gid, known
}

// Remember takes the gid of a class that the previous daemon knew.
func (c *Classes) Remember(name string, gid uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gids[name] = gid
}

func (c *Classes) GroupsOf(uid uint32) []uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.groups[uid]
}

// Memberships returns the groups of each user that NSS has answered for.
func (c *Classes) Memberships() map[uint32][]uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.groups)
}

// LocalUsers returns those who are worth asking about before they run anything.
func LocalUsers() []uint32 {
	uids := slices.Sorted(maps.Keys(nss.LocalUsers()))
	return uids[:min(len(uids), maxLocalUsers)]
}
