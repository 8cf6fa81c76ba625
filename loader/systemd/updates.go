package systemd

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
)

// maxUpdating bounds the questions that wait at systemd, and the open files.
const maxUpdating = 8

// updates brings units' limits up to date, each unit by itself, so that a slow lookup of one user
// delays no other.
type updates struct {
	Options
	ctx    context.Context
	files  *dropIns
	wanted func(unit string) (limits, error)
	room   chan struct{}
	// No update starts until begin has closed begun.
	begun chan struct{}
	begin func()

	mu sync.Mutex
	// waiting has the updates that have not begun, and latest each unit's last. Each is closed when done.
	waiting, latest map[string]chan struct{}
	failures        map[string]error
}

func newUpdates(ctx context.Context, files *dropIns, wanted func(string) (limits, error), options Options) *updates {
	begun := make(chan struct{})
	return &updates{
		begun: begun, begin: sync.OnceFunc(func() { close(begun) }),
		Options: options, ctx: ctx, files: files, wanted: wanted, room: make(chan struct{}, maxUpdating),
		waiting: map[string]chan struct{}{}, latest: map[string]chan struct{}{}, failures: map[string]error{},
	}
}

func (u *updates) request(unit string) <-chan struct{} {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.waiting[unit] == nil {
		previous, done := u.latest[unit], make(chan struct{})
		u.waiting[unit], u.latest[unit] = done, done
		go u.run(unit, previous, done)
	}
	return u.waiting[unit]
}

func (u *updates) run(unit string, previous, done chan struct{}) {
	defer close(done)
	select {
	case <-u.begun:
	case <-u.ctx.Done():
	}
	if previous != nil {
		<-previous
	}
	u.mu.Lock()
	delete(u.waiting, unit)
	u.mu.Unlock()

	wanted, err := u.wanted(unit)
	if err == nil && !u.DryRun {
		u.room <- struct{}{}
		if u.ctx.Err() == nil {
			err = u.files.apply(u.ctx, unit, wanted)
		}
		<-u.room
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	if u.latest[unit] == done {
		delete(u.latest, unit)
	}
	if err == nil || u.ctx.Err() != nil {
		delete(u.failures, unit)
		return
	}
	if u.failures[unit] == nil {
		u.Log.Error("cannot set a unit's limits", "unit", unit, "error", err)
	}
	u.failures[unit] = err
}

// await updates the units, and waits for as long as they keep getting done.
func (u *updates) await(units ...string) {
	var all []<-chan struct{}
	for _, unit := range slices.Compact(slices.Sorted(slices.Values(units))) {
		all = append(all, u.request(unit))
	}
	waitFor(all)
}

// finish lets the updates under way end, since systemd would act on a request that nobody tidies up after.
func (u *updates) finish() {
	var all []<-chan struct{}
	u.mu.Lock()
	for done := range maps.Values(u.latest) {
		all = append(all, done)
	}
	u.mu.Unlock()
	waitFor(all)
}

func waitFor(all []<-chan struct{}) {
	for _, done := range all {
		select {
		case <-done:
		case <-time.After(patience):
			return
		}
	}
}

func (u *updates) hasFailed(unit string) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.failures[unit] != nil
}

func (u *updates) problem() string {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(u.failures) == 0 {
		return ""
	}
	first := slices.Min(slices.Collect(maps.Keys(u.failures)))
	return fmt.Sprintf("units whose limits could not be set: %d, such as %s: %v", len(u.failures), first, u.failures[first])
}
