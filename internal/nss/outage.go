package nss

import (
	"errors"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	// longestOutage is how long an account is kept that no directory confirms or denies.
	longestOutage = 24 * time.Hour
	// mostWitnesses bounds the lookups that tell an outage from a deletion.
	mostWitnesses = 4
)

// Remembered is System, but for an outage of a directory server. NSS then says that there is no such
// account, or leaves groups out. That is believed only while some other account of a directory is found.
var Remembered = newDirectory(System{}, localAccounts)

// source is what System does.
type source interface {
	UserID(name string) (uint32, error)
	GroupID(name string) (uint32, error)
	UserName(uid uint32) (string, error)
	GroupName(gid uint32) (string, error)
	GroupsOf(uid uint32) ([]uint32, error)
}

// local is what /etc/passwd and /etc/group say.
type local struct {
	users  map[uint32]LocalUser
	groups map[uint32]bool
}

// Directory remembers the answers that did not come from local files.
type Directory struct {
	source source
	local  func() local

	mu      sync.Mutex
	answers map[question]answer
}

type question struct {
	kind questionKind
	name string
	id   uint32
}

type questionKind int

const (
	askUserID questionKind = iota
	askGroupID
	askUserName
	askGroupName
	askGroups
)

type answer struct {
	name string
	// ids has one id, or a user's groups.
	ids []uint32
	// remote are those of the ids that a directory gave.
	remote []uint32
	at     time.Time
}

func newDirectory(from source, local func() local) *Directory {
	return &Directory{source: from, local: local, answers: map[question]answer{}}
}

// UserID returns the uid of a user name.
func (d *Directory) UserID(name string) (uint32, error) {
	found, err := d.lookUp(question{kind: askUserID, name: name})
	return found.ids[0], err
}

// GroupID returns the gid of a group name.
func (d *Directory) GroupID(name string) (uint32, error) {
	found, err := d.lookUp(question{kind: askGroupID, name: name})
	return found.ids[0], err
}

// UserName returns the name of a uid.
func (d *Directory) UserName(uid uint32) (string, error) {
	found, err := d.lookUp(question{kind: askUserName, id: uid})
	return found.name, err
}

// GroupName returns the name of a gid.
func (d *Directory) GroupName(gid uint32) (string, error) {
	found, err := d.lookUp(question{kind: askGroupName, id: gid})
	return found.name, err
}

// GroupsOf returns a user's primary group and the groups that list the user as a member.
func (d *Directory) GroupsOf(uid uint32) ([]uint32, error) {
	found, err := d.lookUp(question{kind: askGroups, id: uid})
	return found.ids, err
}

func (d *Directory) ask(q question) (a answer, err error) {
	id := q.id
	switch q.kind {
	case askUserID:
		id, err = d.source.UserID(q.name)
	case askGroupID:
		id, err = d.source.GroupID(q.name)
	case askUserName:
		a.name, err = d.source.UserName(id)
	case askGroupName:
		a.name, err = d.source.GroupName(id)
	case askGroups:
		a.ids, err = d.source.GroupsOf(id)
	}
	if a.at = time.Now(); q.kind != askGroups {
		a.ids = []uint32{id}
	}
	if err != nil {
		return a, err
	}
	files := d.local()
	user, isLocal := files.users[id]
	a.remote = slices.DeleteFunc(slices.Clone(a.ids), func(id uint32) bool {
		switch q.kind {
		case askGroups:
			return isLocal && slices.Contains(user.Groups, id)
		case askGroupID, askGroupName:
			return files.groups[id]
		}
		return isLocal
	})
	return a, nil
}

func (d *Directory) lookUp(q question) (answer, error) {
	d.mu.Lock()
	old := d.answers[q]
	d.mu.Unlock()
	now, err := d.ask(q)
	lost := func() []uint32 {
		if err == nil && q.kind != askGroups {
			return nil
		}
		return slices.DeleteFunc(slices.Clone(old.remote), func(id uint32) bool { return err == nil && slices.Contains(now.ids, id) })
	}
	if len(lost()) > 0 && time.Since(old.at) < longestOutage {
		if !d.answersStill(q, lost()) {
			if err != nil {
				return old, nil
			}
			now.ids = append(now.ids, lost()...)
			return now, nil
		}
		// The outage may have ended just now.
		now, err = d.ask(q)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(now.remote) > 0 && (len(d.answers) < maxMemoEntries || old.remote != nil) {
		d.answers[q] = now
	} else if err == nil || errors.Is(err, ErrUnknown) {
		delete(d.answers, q)
	}
	return now, err
}

// isDirectorysID leaves out the ids that systemd answers for by itself.
func isDirectorysID(id uint32) bool { return id >= 1000 && (id < 60001 || id > 65535) }

// answersStill reports whether some account of a directory is found: first the groups that a user has lost.
func (d *Directory) answersStill(doubted question, lost []uint32) bool {
	var witnesses []question
	d.mu.Lock()
	for q, known := range d.answers {
		if q != doubted && isDirectorysID(known.remote[0]) {
			if witnesses = append(witnesses, q); len(witnesses) == mostWitnesses {
				break
			}
		}
	}
	d.mu.Unlock()
	if doubted.kind == askGroups {
		witnesses = slices.Insert(witnesses, 0, question{kind: askGroupName, id: lost[0]}, question{kind: askUserName, id: doubted.id})
	}
	return slices.ContainsFunc(witnesses, func(q question) bool {
		found, err := d.ask(q)
		return err == nil && len(found.remote) > 0
	})
}

var localCache struct {
	sync.Mutex
	version [2]time.Time
	local
}

// localAccounts reads the files again when they have changed.
func localAccounts() local {
	var version [2]time.Time
	for i, path := range []string{"/etc/passwd", "/etc/group"} {
		if file, err := os.Stat(path); err == nil {
			version[i] = file.ModTime().Add(time.Duration(file.Size()))
		}
	}
	localCache.Lock()
	defer localCache.Unlock()
	if localCache.users == nil || version != localCache.version {
		groups := map[uint32]bool{}
		for gid := range localEntries("group") {
			groups[gid] = true
		}
		localCache.version, localCache.local = version, local{LocalUsers(), groups}
	}
	return localCache.local
}
