package nss

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

// lookupPatience is how long one name may hold up the loading of the files. After one has, the
// rest get what is already known.
const lookupPatience = 5 * time.Second

// Host looks names up on this machine, for one reading of the files.
type Host struct {
	cache        *Cache
	patience     context.Context
	giveUp       context.CancelFunc
	topLinks     func() map[string]string
	numbersAsked *int
}

// NewHost returns a Host that asks the cache.
func NewHost(cache *Cache) Host {
	h := Host{cache: cache, topLinks: sync.OnceValue(readTopLinks), numbersAsked: new(int)}
	h.patience, h.giveUp = context.WithCancel(context.Background())
	return h
}

// UserID returns the uid of a user name.
func (h Host) UserID(name string) (uint32, error) {
	defer time.AfterFunc(lookupPatience, h.giveUp).Stop()
	return h.cache.UserID(h.patience, name)
}

// GroupID returns the gid of a group name.
func (h Host) GroupID(name string) (uint32, error) {
	defer time.AfterFunc(lookupPatience, h.giveUp).Stop()
	return h.cache.GroupID(h.patience, name)
}

// maxNumbersAsked keeps a file of many numeric ids from flooding a directory server.
const maxNumbersAsked = 256

// NamedByDigits returns the id of the account with that name, and whether some account has that id.
func (h Host) NamedByDigits(digits string, id uint32, isGroup bool) (named uint32, exists, idIsTaken bool) {
	if *h.numbersAsked++; *h.numbersAsked > maxNumbersAsked && !h.hasLocalName(digits, isGroup) {
		return 0, false, false
	}
	defer time.AfterFunc(lookupPatience, h.giveUp).Stop()
	idOf, nameOf := h.cache.UserID, h.cache.UserName
	if isGroup {
		idOf, nameOf = h.cache.GroupID, h.cache.GroupName
	}
	named, err := idOf(h.patience, digits)
	if err != nil {
		return 0, false, false
	}
	_, err = nameOf(h.patience, id)
	return named, true, !errors.Is(err, ErrUnknown)
}

func (h Host) hasLocalName(name string, isGroup bool) bool {
	q := Question{kind: askUserID, name: name}
	if isGroup {
		q = GIDOf(name)
	}
	_, found := h.cache.noticeEdits(false)().answer(q)
	return found
}

// Spellings returns the directory with its symlinks resolved, as the kernel names a binary in it,
// and that again through the links of a merged /usr, by which a script in it may be started.
func (h Host) Spellings(dir string) []string {
	resolved := resolveExisting(dir)
	spellings := []string{resolved}
	for link, target := range h.topLinks() {
		if rest, below := strings.CutPrefix(resolved+"/", target+"/"); below {
			spellings = append(spellings, filepath.Join(link, rest))
		}
	}
	slices.Sort(spellings)
	return slices.DeleteFunc(spellings, func(spelling string) bool { return spelling == dir })
}

// resolveExisting resolves as much of the path as exists.
func resolveExisting(dir string) string {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return resolved
	}
	if dir == "/" {
		return dir
	}
	return filepath.Join(resolveExisting(filepath.Dir(dir)), filepath.Base(dir))
}

func readTopLinks() map[string]string {
	links := map[string]string{}
	entries, _ := os.ReadDir("/")
	for _, entry := range entries {
		if link := "/" + entry.Name(); entry.Type() == fs.ModeSymlink {
			links[link] = resolveExisting(link)
		}
	}
	return links
}
