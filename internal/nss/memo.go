package nss

import (
	"context"
	"errors"
	"maps"
	"math"
	"reflect"
	"sync"
	"time"
)

// A user with a range of subordinate uids must not grow a Memo without end.
const maxMemoEntries = 65536

// Memo remembers the answers of one kind of lookup, and makes each only once at a time. An error
// other than ErrUnknown is taken for an outage, and replaces no answer.
type Memo[K comparable, V any] struct {
	lookUp func(K) (V, error)
	slots  chan struct{}

	mu      sync.Mutex
	entries map[K]*memoEntry[V]
}

type memoEntry[V any] struct {
	value V
	err   error
	// answeredAt is zero until the first lookup returns.
	answeredAt time.Time
	// pending is closed when the lookup in progress returns, and nil without one.
	pending chan struct{}
}

// NewMemo takes the most lookups to make at once, since each that blocks holds a thread.
func NewMemo[K comparable, V any](lookUp func(K) (V, error), atOnce int) *Memo[K, V] {
	return &Memo[K, V]{lookUp: lookUp, slots: make(chan struct{}, atOnce), entries: map[K]*memoEntry[V]{}}
}

// Get returns the answer, however old, and waits only for the first.
func (m *Memo[K, V]) Get(ctx context.Context, key K) (value V, err error) {
	m.mu.Lock()
	e, _ := m.ask(key, math.MaxInt64)
	if done := e.pending; e.answeredAt.IsZero() {
		m.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
			return value, ErrSlow
		}
		m.mu.Lock()
	}
	defer m.mu.Unlock()
	return e.value, e.err
}

// Ask starts a lookup, unless one is in progress or has returned within maxAge. done is closed when
// the lookup in progress returns, and nil without one. isNew means that nobody had asked before.
func (m *Memo[K, V]) Ask(key K, maxAge time.Duration) (done <-chan struct{}, isNew bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	e, isNew := m.ask(key, maxAge)
	return e.pending, isNew
}

func (m *Memo[K, V]) ask(key K, maxAge time.Duration) (e *memoEntry[V], isNew bool) {
	if e = m.entries[key]; e == nil {
		for victim := range m.entries {
			if len(m.entries) < maxMemoEntries {
				break
			}
			delete(m.entries, victim)
		}
		e, isNew = &memoEntry[V]{}, true
		m.entries[key] = e
	}
	if e.pending == nil && (isNew || time.Since(e.answeredAt) > maxAge) {
		e.pending = make(chan struct{})
		go m.answer(key, e)
	}
	return e, isNew
}

func (m *Memo[K, V]) answer(key K, e *memoEntry[V]) {
	m.slots <- struct{}{}
	value, err := m.lookUp(key)
	<-m.slots
	m.mu.Lock()
	defer m.mu.Unlock()
	e.store(value, err)
	close(e.pending)
	e.pending = nil
}

func (e *memoEntry[V]) store(value V, err error) (changed bool) {
	isOutage := err != nil && !errors.Is(err, ErrUnknown)
	isSame := (err == nil) == (e.err == nil) && reflect.DeepEqual(value, e.value)
	if changed = e.answeredAt.IsZero() || !isOutage && !isSame; changed {
		e.value, e.err = value, err
	}
	e.answeredAt = time.Now()
	return changed
}

// Known returns the answers so far, with the zero value for a lookup that failed.
func (m *Memo[K, V]) Known() map[K]V {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := make(map[K]V, len(m.entries))
	for key, e := range m.entries {
		if !e.answeredAt.IsZero() {
			known[key] = e.value
		}
	}
	return known
}

// Forget drops the answers that are no longer wanted.
func (m *Memo[K, V]) Forget(unwanted func(K) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.entries, func(key K, e *memoEntry[V]) bool { return e.pending == nil && unwanted(key) })
}

// Refresh repeats every lookup, one after another, and reports whether an answer changed.
func (m *Memo[K, V]) Refresh() (changed bool) {
	m.mu.Lock()
	entries := maps.Clone(m.entries)
	maps.DeleteFunc(entries, func(_ K, e *memoEntry[V]) bool { return e.answeredAt.IsZero() })
	m.mu.Unlock()
	for key, e := range entries {
		value, err := m.lookUp(key)
		m.mu.Lock()
		changed = e.store(value, err) || changed
		m.mu.Unlock()
	}
	return changed
}

// Remembered is System through an outage, for accounting's own memo.
var Remembered = remembered{NewCache()}

type remembered struct{ cache *Cache }

func (r remembered) GroupID(name string) (uint32, error) {
	r.cache.Fetch(longestOutage, GIDOf(name))
	found, err := r.cache.Known(GIDOf(name))
	return found.ID, err
}

func (r remembered) GroupsOf(uid uint32) ([]uint32, error) {
	r.cache.Fetch(longestOutage, GroupsOf(uid))
	found, err := r.cache.Known(GroupsOf(uid))
	return found.Groups, err
}
