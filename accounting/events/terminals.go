package events

import (
	"context"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"corral/internal/proc"
)

const (
	// quietPeriod is the least time between two notices on one topic at one terminal.
	quietPeriod = time.Minute
	// A notice that no terminal has taken waits this long for the user's next login.
	keepFor = 12 * time.Hour
	// settleTime is how long a terminal must outlast a notice: that of a failing login is never read.
	settleTime = 2 * time.Second
	// scanGap bounds the work that a storm of notices causes.
	scanGap = 100 * time.Millisecond

	maxUsers, maxTopicsPerUser, maxTerminalsPerUser = 4096, 16, 32
)

// terminal is one use of a device. The next login to get the same number has another ctime.
type terminal struct {
	path    string
	changed unix.Timespec
}

type notice struct {
	line   string
	posted time.Time
	// takenBy has when each terminal got it, or another on its topic.
	takenBy map[terminal]time.Time
}

type telling struct {
	terminal terminal
	topic    string
}

// board holds notices until they are read. No terminal can make it wait.
type board struct {
	wake proc.Nudge
	// writing has the paths that a write has not returned from.
	writing sync.Map

	mu      sync.Mutex
	notices map[uint32]map[string]*notice
	told    map[telling]time.Time
}

// newBoard returns a board that writes while Run runs.
func newBoard() *board {
	return &board{wake: proc.NewNudge(), notices: map[uint32]map[string]*notice{}, told: map[telling]time.Time{}}
}

// Post replaces the user's notice on that topic.
func (b *board) Post(uid uint32, topic, line string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.notices[uid] == nil && len(b.notices) < maxUsers {
		b.notices[uid] = map[string]*notice{}
	}
	topics := b.notices[uid]
	if waiting := topics[topic]; waiting != nil {
		waiting.line, waiting.posted = line, time.Now()
	} else if topics != nil && len(topics) < maxTopicsPerUser {
		topics[topic] = &notice{line, time.Now(), map[terminal]time.Time{}}
		b.wake.Send()
	}
}

// Run delivers the notices until ctx ends.
func (b *board) Run(ctx context.Context) {
	for again := (<-chan time.Time)(nil); ; time.Sleep(scanGap) {
		select {
		case <-ctx.Done():
			return
		case <-b.wake:
		case <-again:
		}
		if again = nil; b.deliver(listTerminals()) {
			again = time.After(settleTime)
		}
	}
}

// deliver reports whether any notice is left.
func (b *board) deliver(terminals map[uint32][]terminal) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(b.told, func(_ telling, at time.Time) bool { return now.Sub(at) >= quietPeriod })
	for uid, topics := range b.notices {
		for _, tty := range terminals[uid] {
			if _, blocked := b.writing.Load(tty.path); !blocked {
				b.write(uid, tty, b.take(tty, topics, now))
			}
		}
		maps.DeleteFunc(topics, func(_ string, n *notice) bool {
			maps.DeleteFunc(n.takenBy, func(tty terminal, _ time.Time) bool { return !slices.Contains(terminals[uid], tty) })
			return now.Sub(n.posted) > keepFor ||
				slices.ContainsFunc(slices.Collect(maps.Values(n.takenBy)), func(at time.Time) bool { return now.Sub(at) >= settleTime })
		})
		if len(topics) == 0 {
			delete(b.notices, uid)
		}
	}
	return len(b.notices) > 0
}

// take returns the text that is due at a terminal.
func (b *board) take(tty terminal, topics map[string]*notice, now time.Time) (text string) {
	for topic, n := range topics {
		if _, taken := n.takenBy[tty]; taken {
			continue
		}
		n.takenBy[tty] = now
		if _, lately := b.told[telling{tty, topic}]; !lately {
			b.told[telling{tty, topic}] = now
			text += "\r\n" + strings.Map(plain, n.line) + "\r\n"
		}
	}
	return text
}

func plain(r rune) rune {
	if !unicode.IsPrint(r) {
		return '?'
	}
	return r
}

// write drops what the terminal has no room for. Closing a serial line can still take a while.
func (b *board) write(uid uint32, tty terminal, text string) {
	if text == "" {
		return
	}
	b.writing.Store(tty.path, true)
	go func() {
		defer b.writing.Delete(tty.path)
		fd, err := unix.Open(tty.path, unix.O_WRONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return
		}
		defer unix.Close(fd)
		// The device may have changed hands.
		if stat := new(unix.Stat_t); unix.Fstat(fd, stat) == nil && stat.Uid == uid {
			_, _ = unix.Write(fd, []byte(text))
		}
	}()
}

// listTerminals goes by ownership and not by utmp, which has no entry for the panes of tmux.
func listTerminals() map[uint32][]terminal {
	byUser := map[uint32][]terminal{}
	for _, pattern := range []string{"/dev/pts/[0-9]*", "/dev/tty[1-9]*", "/dev/ttyS[0-9]*"} {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			var stat unix.Stat_t
			if unix.Lstat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFCHR || len(byUser[stat.Uid]) == maxTerminalsPerUser {
				continue
			}
			// Root owns every line that nobody has logged in on.
			if stat.Uid != 0 || strings.HasPrefix(path, "/dev/pts/") {
				byUser[stat.Uid] = append(byUser[stat.Uid], terminal{path, stat.Ctim})
			}
		}
	}
	return byUser
}
