package history

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"corral/internal/probe"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

const (
	// shortestSample keeps a tick of the scheduler from showing as a peak.
	shortestSample = 500 * time.Millisecond
	// mostUnwritten is how many minutes wait for a disk that is full.
	mostUnwritten = 15
	mostHits      = 1 << 14
	flushPatience = 10 * time.Second
)

// Sampler adds the time since its last call to a period, and returns how long to rest.
type Sampler func(into *Period) (time.Duration, error)

// Keeper takes samples, and writes each minute as it ends. A nil Keeper keeps nothing.
type Keeper struct {
	store   Store
	log     *slog.Logger
	flushes chan chan struct{}
	failure atomic.Pointer[error]

	mu   sync.Mutex
	hits map[Hit]uint64
}

// Hit is a rule that has acted on a process in a cgroup.
type Hit struct {
	Rule rctl.Rule
	// UID counts only if the process IsUsers.
	UID             uint32
	IsUsers         bool
	Jail, Container string
}

// NewKeeper returns nil for the zero Store.
func NewKeeper(store Store, log *slog.Logger) *Keeper {
	if store.Keep == 0 {
		return nil
	}
	k := &Keeper{store: store, log: log, flushes: make(chan chan struct{}), hits: map[Hit]uint64{}}
	k.failure.Store(new(error))
	return k
}

// HasBegun reports whether an earlier daemon has kept a history.
func (k *Keeper) HasBegun() bool { return k != nil && exists(k.store.Path) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// NoteHit takes so many of them.
func (k *Keeper) NoteHit(h Hit, count uint64) {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if h.Rule = h.Rule.CloneFor(0); len(k.hits) < mostHits || k.hits[h] > 0 {
		k.hits[h] += count
	}
}

func (k *Keeper) takeHits(into *Period) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for h, count := range k.hits {
		others := []rctl.Subject{}
		if h.Rule.Subject.Kind == rctl.LoginClass {
			others = append(others, h.Rule.Subject)
		}
		// The root has another name, and so has a cgroup that has gone.
		for _, cgroup := range append(cgroupfs.AncestorsOf(path.Join("/", h.Jail)), h.Jail, h.Container) {
			others = append(others, rctl.Subject{Kind: rctl.Jail, Name: cgroup})
		}
		if h.IsUsers {
			into.Of(rctl.Subject{Kind: rctl.User, ID: h.UID}).noteHit(h.Rule.String(), count)
		}
		for _, subject := range others {
			if entry := into.Entries[subject]; entry != nil {
				entry.noteHit(h.Rule.String(), count)
			}
		}
	}
	clear(k.hits)
}

// Run writes what is left when ctx ends.
func (k *Keeper) Run(ctx context.Context, sample Sampler) {
	var unwritten []*Period
	var sampled, written time.Time
	var sampleErr, writeErr error
	for rest, wait := time.Second, time.Duration(0); ; {
		var flushed chan struct{}
		select {
		case <-ctx.Done():
		case flushed = <-k.flushes:
		case <-time.After(wait):
		}
		now, stops := time.Now(), ctx.Err() != nil
		if took := now.Sub(sampled); took >= shortestSample {
			middle := now.Add(-min(took, time.Minute) / 2)
			if len(unwritten) == 0 || !unwritten[len(unwritten)-1].Start.Equal(middle.Truncate(time.Minute)) {
				unwritten = append(unwritten[max(0, len(unwritten)-mostUnwritten):], NewMinute(middle))
			}
			latest := unwritten[len(unwritten)-1]
			if rest, sampleErr = sample(latest); latest.Seconds > 0 {
				k.takeHits(latest)
			}
			sampled = now
		}
		if minute := now.Truncate(time.Minute); stops || flushed != nil || !minute.Equal(written) {
			unwritten = slices.DeleteFunc(unwritten, func(p *Period) bool { return p.Seconds == 0 })
			if written, writeErr = minute, k.store.Add(unwritten); writeErr == nil {
				unwritten, writeErr = nil, k.store.shrink()
			}
		}
		if err := errors.Join(sampleErr, writeErr); *k.failure.Swap(&err) == nil && err != nil {
			k.log.Error("cannot keep the history", "file", k.store.Path, "error", err)
		}
		if flushed != nil {
			close(flushed)
		}
		if stops {
			return
		}
		// A sample ends with its minute.
		if wait = time.Until(now.Truncate(time.Minute).Add(time.Minute)); wait > rest+shortestSample {
			wait = rest
		}
	}
}

// Flush returns once the file has everything up to now.
func (k *Keeper) Flush() error {
	if k == nil {
		return errors.New("the daemon keeps no history: it was started with --history off or --dry-run")
	}
	flushed, late := make(chan struct{}), time.After(flushPatience)
	for flushes := k.flushes; ; {
		select {
		case flushes <- flushed:
			flushes = nil
		case <-flushed:
			return *k.failure.Load()
		case <-late:
			return fmt.Errorf("writing %s takes too long", k.store.Path)
		}
	}
}

// Feature says whether the history is whole.
func (k *Keeper) Feature() probe.Feature {
	f := probe.Feature{Name: "history", Detail: "none is kept"}
	switch {
	case k == nil:
	case *k.failure.Load() != nil:
		f.Degraded, f.Detail = true, fmt.Sprintf("%s is not being written: %v", k.store.Path, *k.failure.Load())
		f.Remedy = "correct that, or pass --history off; limits are enforced all the same"
	case exists(k.store.damagedPath()):
		f.Degraded, f.Detail = true, "the file was damaged, so the history has begun again"
		f.Remedy = "remove " + k.store.damagedPath()
	default:
		f.Detail = fmt.Sprintf("%.3g days are kept in %s, in at most %s", k.store.Keep.Hours()/24, k.store.Path, rctl.Humanize(k.store.Size))
	}
	return f
}
