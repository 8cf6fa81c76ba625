package accounts

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"sync"
)

const (
	// A user with a range of subordinate uids must not grow a memo without end.
	maxMemoEntries = 65536
	// Each blocked lookup holds a thread.
	maxLookupsAtOnce = 64
)

// ErrSlow means that the caller stopped waiting. The lookup goes on, and its answer is kept.
var ErrSlow = errors.New("the account lookup has not answered")

// memo remembers the answers of one kind of lookup, and makes each only once at a time.
type memo[K comparable, V any] struct {
	lookUp  func(K) (V, error)
	slots   chan struct{}
	mu      sync.Mutex
	entries map[K]*entry[V]
}

// entry does not change once done is closed.
type entry[V any] struct {
	done  chan struct{}
	value V
	err   error
}

func newMemo[K comparable, V any](lookUp func(K) (V, error)) *memo[K, V] {
	return &memo[K, V]{lookUp: lookUp, slots: make(chan struct{}, maxLookupsAtOnce), entries: map[K]*entry[V]{}}
}

func (e *entry[V]) finished() bool {
	select {
	case <-e.done:
		return true
	default:
		return false
	}
}

func (m *memo[K, V]) get(ctx context.Context, key K) (V, error) {
	e := m.start(key)
	if !e.finished() {
		select {
		case <-e.done:
		case <-ctx.Done():
			var none V
			return none, ErrSlow
		}
	}
	return e.value, e.err
}

func (m *memo[K, V]) start(key K) *entry[V] {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.entries[key]; e != nil {
		return e
	}
	for victim := range m.entries {
		if len(m.entries) < maxMemoEntries {
			break
		}
		delete(m.entries, victim)
	}
	e := &entry[V]{done: make(chan struct{})}
	m.entries[key] = e
	go func() {
		m.slots <- struct{}{}
		e.value, e.err = m.lookUp(key)
		<-m.slots
		close(e.done)
	}()
	return e
}

// known returns the finished entries.
func (m *memo[K, V]) known() map[K]*entry[V] {
	m.mu.Lock()
	defer m.mu.Unlock()
	entries := maps.Clone(m.entries)
	maps.DeleteFunc(entries, func(_ K, e *entry[V]) bool { return !e.finished() })
	return entries
}

// refresh asks again, and reports whether an answer changed. An outage changes none.
func (m *memo[K, V]) refresh() (changed bool) {
	for key, old := range m.known() {
		value, err := m.lookUp(key)
		if err != nil && !errors.Is(err, ErrUnknown) || (err == nil) == (old.err == nil) && reflect.DeepEqual(value, old.value) {
			continue
		}
		changed = true
		m.mu.Lock()
		m.entries[key] = &entry[V]{old.done, value, err}
		m.mu.Unlock()
	}
	return changed
}
