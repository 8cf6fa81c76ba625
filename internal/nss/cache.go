package nss

import (
	"context"
	"sync"
	"sync/atomic"
)

const maxLookupsAtOnce = 64

// Cache keeps NSS's answers until Refresh, so that a known account never waits for a directory
// server. Its lookups give ErrSlow when their context ends first.
type Cache struct {
	users, groups atomic.Pointer[func() *localFile]
	userIDs       *Memo[string, uint32]
	groupIDs      *Memo[string, uint32]
	userNames     *Memo[uint32, string]
	groupNames    *Memo[uint32, string]
	memberships   *Memo[uint32, []uint32]
}

// NewCache returns an empty cache.
func NewCache() *Cache {
	c := &Cache{memberships: NewMemo(Remembered.GroupsOf, maxLookupsAtOnce)}
	c.forgetLocalFiles()
	ids := func(f *localFile) map[string]uint32 { return f.ids }
	names := func(f *localFile) map[uint32]string { return f.names }
	c.userIDs = NewMemo(localFirst(&c.users, ids, Remembered.UserID), maxLookupsAtOnce)
	c.groupIDs = NewMemo(localFirst(&c.groups, ids, Remembered.GroupID), maxLookupsAtOnce)
	c.userNames = NewMemo(localFirst(&c.users, names, Remembered.UserName), maxLookupsAtOnce)
	c.groupNames = NewMemo(localFirst(&c.groups, names, Remembered.GroupName), maxLookupsAtOnce)
	return c
}

func localFirst[K comparable, V any](file *atomic.Pointer[func() *localFile], index func(*localFile) map[K]V, nss func(K) (V, error)) func(K) (V, error) {
	return func(key K) (V, error) {
		if value, found := index((*file.Load())())[key]; found {
			return value, nil
		}
		return nss(key)
	}
}

func (c *Cache) forgetLocalFiles() {
	users := sync.OnceValue(func() *localFile { return readLocalFile("passwd") })
	groups := sync.OnceValue(func() *localFile { return readLocalFile("group") })
	c.users.Store(&users)
	c.groups.Store(&groups)
}

// HasLocalName reports whether /etc/passwd, or /etc/group, has an account of that name.
func (c *Cache) HasLocalName(name string, isGroup bool) bool {
	file := c.users.Load()
	if isGroup {
		file = c.groups.Load()
	}
	_, found := (*file)().ids[name]
	return found
}

// UserID returns the uid of a user name.
func (c *Cache) UserID(ctx context.Context, name string) (uint32, error) {
	return c.userIDs.Get(ctx, name)
}

// GroupID returns the gid of a group name.
func (c *Cache) GroupID(ctx context.Context, name string) (uint32, error) {
	return c.groupIDs.Get(ctx, name)
}

// UserName returns the name of a uid.
func (c *Cache) UserName(ctx context.Context, uid uint32) (string, error) {
	return c.userNames.Get(ctx, uid)
}

// GroupName returns the name of a gid.
func (c *Cache) GroupName(ctx context.Context, gid uint32) (string, error) {
	return c.groupNames.Get(ctx, gid)
}

// GroupsOf returns a user's primary group and the groups that list the user as a member.
func (c *Cache) GroupsOf(ctx context.Context, uid uint32) ([]uint32, error) {
	return c.memberships.Get(ctx, uid)
}

// KnownGroups returns every answer that GroupsOf can give without waiting.
func (c *Cache) KnownGroups() map[uint32][]uint32 { return c.memberships.Known() }

// Refresh repeats every lookup, and reports whether an answer changed. It blocks as NSS does.
func (c *Cache) Refresh() (changed bool) {
	c.forgetLocalFiles()
	for _, refresh := range []func() bool{
		c.userIDs.Refresh, c.groupIDs.Refresh, c.userNames.Refresh, c.groupNames.Refresh, c.memberships.Refresh,
	} {
		changed = refresh() || changed
	}
	return changed
}
