package config

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"corral/internal/accounts"
)

// lookupPatience is how long one name may hold up the loading of the files. After one has, the
// rest get what is already known.
const lookupPatience = 5 * time.Second

// Host looks names up on this machine, for one reading of the files.
type Host struct {
	cache    *accounts.Cache
	patience context.Context
	giveUp   context.CancelFunc
	topLinks func() map[string]string
}

// NewHost returns a Host that asks the cache.
func NewHost(cache *accounts.Cache) Host {
	h := Host{cache: cache, topLinks: sync.OnceValue(readTopLinks)}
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
