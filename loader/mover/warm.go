package mover

import (
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"corral/internal/pins"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
)

// Warm says when the kernel's cgroup lock is kept on its fast path. The first move after a pause
// otherwise waits for an RCU grace period, which takes milliseconds.
type Warm string

// WarmAuto means after a recent move, if that is safe.
const (
	WarmAuto   Warm = "auto"
	WarmAlways Warm = "always"
	WarmNever  Warm = "never"
)

// ParseWarm reads the value of --warm.
func ParseWarm(text string) (Warm, error) {
	if mode := Warm(text); mode == WarmAuto || mode == WarmAlways || mode == WarmNever {
		return mode, nil
	}
	return "", fmt.Errorf("--warm is auto, always or never, not %q", text)
}

const (
	warmInterval = 4 * time.Millisecond
	// quietSpell is how long after a move the lock is kept warm.
	quietSpell = 10 * time.Second
	// A write that is this slow on a warm lock has waited for a reader that could not run, and has
	// kept every fork waiting. The warmer then stands back, for twice as long each time.
	slowWrite                    = 100 * time.Millisecond
	firstRetreat, longestRetreat = time.Second, time.Minute
)

// warmer takes the lock by moving an idle thread of the daemon's into the cgroup that it is already in.
type warmer struct {
	mode Warm
	// lockWait sums the nanoseconds spent in writes.
	lockWait *atomic.Int64
	kernel   *matcher.Objects
	// mount is nil where there is nothing to warm.
	mount               *cgroupfs.Mount
	own                 *cgroupfs.Procs
	thread              *idleThread
	opened              time.Time
	lastWrite, lastMove time.Time
	retreatEnds         time.Time
	retreat             time.Duration
}

// newWarmer returns a warmer that does nothing until use. Only the mover's thread may call its methods.
func newWarmer(mode Warm, k *matcher.Objects, lockWait *atomic.Int64) (*warmer, error) {
	return &warmer{mode: mode, kernel: k, lockWait: lockWait}, k.WatchThrottling(mode != WarmAlways && mode != WarmNever)
}

// noteMove records a move that another thread has made.
func (w *warmer) noteMove() { w.lastMove = time.Now() }

// use chooses the hierarchy to write in.
func (w *warmer) use(mounts cgroupfs.Mounts) {
	w.closeFile()
	w.mount = mounts.Unified()
	if w.mount == nil && len(mounts) > 0 {
		w.mount = mounts[0]
	}
	if slices.ContainsFunc(mounts, func(m *cgroupfs.Mount) bool { return m.FavorDynmods }) {
		w.mount = nil
	}
	if w.thread == nil && w.mount != nil {
		w.thread = startIdleThread()
	}
}

// beforeMove warms a lock that may be cold, and reports whether it did.
func (w *warmer) beforeMove() bool {
	now := time.Now()
	cold := w.mount != nil && now.Sub(w.lastWrite) > 2*warmInterval
	if cold {
		w.write(now)
		now = time.Now()
	}
	w.lastWrite, w.lastMove = now, now
	return cold
}

// isWanted reports whether the lock is to stay warm for now. Some hosts keep it so themselves.
func (w *warmer) isWanted() bool {
	return w.mount == nil || w.mode == WarmAlways || w.mode != WarmNever && time.Since(w.lastMove) <= quietSpell && w.isSafe()
}

func (w *warmer) isSafe() bool {
	throttled := w.kernel.ThrottledAt()
	return time.Now().After(w.retreatEnds) && (throttled == 0 || time.Duration(matcher.Now()-throttled) > quietSpell)
}

func (w *warmer) standBack() {
	if time.Since(w.retreatEnds) > longestRetreat {
		w.retreat = 0
	}
	w.retreat = min(max(2*w.retreat, firstRetreat), longestRetreat)
	w.retreatEnds = time.Now().Add(w.retreat)
}

// wait blocks until the ring has something or, while it keeps the lock warm, a second has passed.
func (w *warmer) wait(r *pins.Ring, keepWarm bool) {
	now := time.Now()
	if w.mount == nil || !keepWarm {
		r.Wait()
		return
	}
	if now.Sub(w.lastWrite) > warmInterval/4 {
		w.write(now)
		w.lastWrite = time.Now()
	}
	if w.own == nil {
		r.Wait()
		return
	}
	moves, took, last := w.own.RepeatMove(w.thread.id, r.Poll, warmInterval, slowWrite, int(time.Second/warmInterval))
	if w.lockWait.Add(int64(took)); moves > 0 {
		w.lastWrite = time.Now().Add(-warmInterval)
	}
	if last >= slowWrite {
		w.standBack()
	}
}

func (w *warmer) write(now time.Time) {
	// The daemon itself may have been moved.
	if now.Sub(w.opened) > time.Second {
		w.closeFile()
		w.opened = now
		if cgroups, err := cgroupfs.CgroupsOf(os.Getpid()); err == nil {
			w.own, _ = w.mount.OpenThreads(cgroups[w.mount.ID])
		}
	}
	began := time.Now()
	if w.own != nil && w.own.Move(w.thread.id) != nil {
		w.closeFile()
	}
	w.lockWait.Add(int64(time.Since(began)))
}

// close follows the last use.
func (w *warmer) close() {
	w.closeFile()
	if w.thread != nil {
		close(w.thread.release)
	}
}

// closeFile has the next write open it again.
func (w *warmer) closeFile() {
	if w.own != nil {
		_ = w.own.Close()
	}
	w.own, w.opened = nil, time.Time{}
}
