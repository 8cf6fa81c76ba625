package events

import "sync"

// backlogPerUser is so that one user's storm leaves room for the events of others.
const backlogPerUser = 32

// backlog is a queue that never makes a sender wait. Whoever receives from waiting calls taken.
type backlog[T any] struct {
	waiting chan T
	// fairFrom is the length from which each user is held to backlogPerUser.
	fairFrom int

	mu     sync.Mutex
	byUser map[uint32]int
}

func newBacklog[T any](size, fairFrom int) *backlog[T] {
	return &backlog[T]{waiting: make(chan T, size), fairFrom: fairFrom, byUser: map[uint32]int{}}
}

// add reports whether there was room.
func (b *backlog[T]) add(uid uint32, item T) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting) == cap(b.waiting) || len(b.waiting) >= b.fairFrom && b.byUser[uid] >= backlogPerUser {
		return false
	}
	b.byUser[uid]++
	b.waiting <- item
	return true
}

func (b *backlog[T]) taken(uid uint32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byUser[uid]--; b.byUser[uid] == 0 {
		delete(b.byUser, uid)
	}
}
