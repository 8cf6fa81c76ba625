package accounting

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
	"corral/internal/accounts"
	"corral/rules/rctl"
)

const (
	// nssPatience is how long a change of rules waits for NSS. Later answers are applied as they come.
	nssPatience = time.Second
	// nssLifetime is how long an answer is used before it is asked for again.
	nssLifetime = time.Minute
	// maxLookups bounds the threads that a hanging directory server can tie up.
	maxLookups = 32
	// maxLocalUsers bounds the users of /etc/passwd who are looked up before they run anything.
	maxLocalUsers = 1000
)

// classes remembers what NSS said. No method but wait blocks, and a failed lookup changes nothing.
type classes struct {
	source  Groups
	changed func()
	slots   chan struct{}

	mu      sync.Mutex
	gids    map[string]uint32
	groups  map[uint32][]uint32
	asked   map[any]time.Time
	pending map[any]chan struct{}
	files   string
}

func newClasses(source Groups, changed func()) *classes {
	return &classes{
		source: source, changed: changed, slots: make(chan struct{}, maxLookups),
		gids: map[string]uint32{}, groups: map[uint32][]uint32{}, asked: map[any]time.Time{}, pending: map[any]chan struct{}{},
	}
}

// ask starts a lookup, unless its answer is fresh or on its way. query returns a function that
// stores the answer and reports whether it is news. The channel is nil if there is nothing to wait for.
func (c *classes) ask(key any, query func() (store func() bool)) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if done := c.pending[key]; done != nil || time.Since(c.asked[key]) < nssLifetime {
		return done
	}
	done := make(chan struct{})
	c.pending[key], c.asked[key] = done, time.Now()
	go func() {
		c.slots <- struct{}{}
		store := query()
		<-c.slots
		c.mu.Lock()
		news := store()
		delete(c.pending, key)
		c.mu.Unlock()
		close(done)
		if news {
			c.changed()
		}
	}()
	return done
}

func (c *classes) askClass(name string) chan struct{} {
	if name == rctl.DefaultClass {
		return nil
	}
	return c.ask(name, func() func() bool {
		gid, err := c.source.GroupID(name)
		return func() bool {
			old, had := c.gids[name]
			if err == nil {
				c.gids[name] = gid
			} else if errors.Is(err, accounts.ErrUnknown) {
				delete(c.gids, name)
			}
			now, has := c.gids[name]
			return has != had || now != old
		}
	})
}

func (c *classes) askUser(uid uint32) chan struct{} {
	return c.ask(uid, func() func() bool {
		gids, err := c.source.GroupsOf(uid)
		return func() bool {
			if err != nil && !errors.Is(err, accounts.ErrUnknown) {
				return false
			}
			old, had := c.groups[uid]
			c.groups[uid] = gids
			return !had || !slices.Equal(old, gids)
		}
	})
}

// resolve looks up classes and users, and reports whether all were answered in time.
func (c *classes) resolve(names []string, uids []uint32, patience time.Duration) bool {
	c.noticeEdits()
	var lookups []chan struct{}
	for _, name := range names {
		lookups = append(lookups, c.askClass(name))
	}
	for _, uid := range uids {
		lookups = append(lookups, c.askUser(uid))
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

// noticeEdits makes every answer stale if the local account files have changed. It returns
// their version.
func (c *classes) noticeEdits() string {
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
		clear(c.asked)
	}
	return files
}

func (c *classes) gid(name string) (uint32, bool) {
	if name == rctl.DefaultClass {
		return defaultClass, true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	gid, known := c.gids[name]
	return gid, known
}

// remember seeds a class's gid with what the previous daemon knew.
func (c *classes) remember(name string, gid uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gids[name] = gid
}

// memberships returns the groups of each user that NSS has answered for.
func (c *classes) memberships() map[uint32][]uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.groups)
}

// classesOf returns the default class and then a user's named classes, and whether they all fit.
func classesOf(uid uint32, groups []uint32, named map[uint32]string) (list classList, fit bool) {
	if uid == 0 {
		return list, true
	}
	list.Count, list.Gids[0] = 1, defaultClass
	for _, gid := range groups {
		if _, is := named[gid]; !is || slices.Contains(list.Gids[:list.Count], gid) {
			continue
		}
		if int(list.Count) == maxClasses {
			return list, false
		}
		list.Gids[list.Count] = gid
		list.Count++
	}
	return list, true
}

func localUsers() []uint32 {
	text, _ := os.ReadFile("/etc/passwd")
	var uids []uint32
	for line := range strings.Lines(string(text)) {
		if fields := strings.Split(line, ":"); len(fields) > 2 && len(uids) < maxLocalUsers {
			if uid, err := strconv.ParseUint(fields[2], 10, 32); err == nil {
				uids = append(uids, uint32(uid))
			}
		}
	}
	return uids
}

// users returns the uids that have an account in the kernel.
func (e *Engine) users() (uids []uint32, err error) {
	for key := range entries[subjectKey, account.AccountAccount](e.maps.Accounts, &err) {
		if key.Kind == account.AccountKindUSER {
			uids = append(uids, key.Id)
		}
	}
	return uids, err
}

// resolveClasses asks NSS about the rules' classes, and about everyone who may be in one.
func (e *Engine) resolveClasses(rules []rctl.Rule, patience time.Duration) {
	var names []string
	for _, rule := range rules {
		if rule.Subject.Kind == rctl.LoginClass && rule.Subject.Name != rctl.DefaultClass {
			names = append(names, rule.Subject.Name)
		}
	}
	if len(names) > 0 {
		uids, _ := e.users()
		e.classes.resolve(names, append(uids, localUsers()...), patience)
	}
}

func (e *Engine) openClass(gid uint32) error {
	err := e.maps.Accounts.Update(subjectOf(rctl.LoginClass, gid), account.AccountAccount{}, ebpf.UpdateNoExist)
	if err != nil && !errors.Is(err, ebpf.ErrKeyExist) {
		return fmt.Errorf("make the account of a login class: %w", err)
	}
	return nil
}

// writeMembers tells the kernel who is in the named classes, and has it move their usage.
func (e *Engine) writeMembers(named map[uint32]string) (err error) {
	old := map[uint32]classList{}
	for uid, list := range entries[uint32, classList](e.maps.Members, &err) {
		old[uid] = *list
	}
	if len(named) == 0 {
		for uid := range old {
			err = errors.Join(err, remove(e.maps.Members, uid))
		}
	} else {
		for uid, groups := range e.classes.memberships() {
			list, fit := classesOf(uid, groups, named)
			if !fit {
				e.failures.note(failedBinding, fmt.Errorf("uid %d is in more than %d classes that have rules; the others do not apply", uid, maxClasses-1))
			}
			if before, had := old[uid]; !had || before != list {
				e.failures.note(failedBinding, e.maps.Members.Put(uid, &list))
			}
		}
	}
	return errors.Join(err, e.walk(account.AccountProgSyncUsers, e.maps.Accounts))
}
