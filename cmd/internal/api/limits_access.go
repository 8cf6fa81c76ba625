package api

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"sync"

	"golang.org/x/time/rate"

	"corral/accounting"
	"corral/internal/control"
	"corral/internal/proc"
	"corral/rules/rctl"
)

func noSuchProcess(pid uint32) error {
	return rctl.Refuse(rctl.NoSuchProcess, "no process has the ID %d", pid)
}

// describeProcess returns nil for one that has ended.
func describeProcess(pid uint32) *accounting.Process {
	uid, exists := proc.Owner(pid)
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	if !exists || err != nil {
		return nil
	}
	return &accounting.Process{UID: uid, Command: strings.TrimSuffix(string(name), "\n")}
}

// owns reports whether the subject is the caller, or a process of the caller's.
func owns(peer control.Peer, subject rctl.Subject) bool {
	if subject.Kind == rctl.Process {
		owner, exists := proc.Owner(subject.ID)
		return exists && owner == peer.UID
	}
	return subject == userOf(peer)
}

func userOf(peer control.Peer) rctl.Subject { return rctl.Subject{Kind: rctl.User, ID: peer.UID} }

// admit lets root read about any subject, and others about their own.
func (l *limits) admit(peer control.Peer, subject rctl.Subject) error {
	if subject.Kind == rctl.Process {
		if _, exists := proc.Owner(subject.ID); !exists {
			return noSuchProcess(subject.ID)
		}
	}
	if peer.IsRoot() {
		return nil
	}
	if !owns(peer, subject) {
		return rctl.Refuse(rctl.NotPermitted, "only root reads the limits and usage of others")
	}
	return l.queries.wait(peer.UID)
}

// queries paces users other than root, since an answer can cost a pass over every process. Each
// has one place in the line.
type queries struct {
	all *rate.Limiter

	mu    sync.Mutex
	turns map[uint32]*turn
}

type turn struct {
	sync.Mutex
	waiting int
}

func (q *queries) wait(uid uint32) error {
	q.mu.Lock()
	own := cmp.Or(q.turns[uid], &turn{})
	q.turns[uid] = own
	own.waiting++
	q.mu.Unlock()

	own.Lock()
	err := q.all.Wait(context.Background())
	own.Unlock()

	q.mu.Lock()
	defer q.mu.Unlock()
	if own.waiting--; own.waiting == 0 {
		delete(q.turns, uid)
	}
	return err
}
