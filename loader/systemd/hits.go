package systemd

import (
	"context"
	"errors"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

const (
	hitsInterval = time.Second
	// hitsRest keeps the looks at very many cgroups to a small part of a core.
	hitsRest    = 200
	localEvents = "memory.events.local"
)

// hits tells when the kernel has killed, refused or throttled at a Ceiling.
type hits struct {
	mu   sync.Mutex
	seen map[sight]reading
}

type sight struct {
	cgroup string
	knob   knob
}

// reading is the counters of a cgroup. count is how often the ceiling was met, and kills how many that cost.
type reading struct {
	id, count, kills uint64
	total, rate      float64
	at               time.Time
}

func (h *hits) usageOf(unified *cgroupfs.Mount, c Ceiling) (usage float64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, cgroup := range c.Cgroups {
		use := h.seen[sight{cgroup, c.knob}].rate
		if !c.knob.isRate() {
			use, _ = useOf(unified, cgroup, c.knob)
		}
		usage += c.knob.inRuleUnits(use)
	}
	return usage
}

// look returns how often the ceiling has been met since the last one.
func (h *hits) look(unified *cgroupfs.Mount, at sight) uint64 {
	now := reading{at: time.Now()}
	now.id, _ = unified.CgroupID(at.cgroup)
	switch at.knob.name {
	case "MemoryMax":
		now.count, _ = unified.Number(at.cgroup, localEvents, "oom")
		now.kills, _ = unified.Number(at.cgroup, "memory.events", "oom_kill")
	case "MemoryHigh":
		now.count, _ = unified.Number(at.cgroup, localEvents, "high")
	case "MemorySwapMax":
		now.count, _ = unified.Number(at.cgroup, "memory.swap.events", "max")
	case "TasksMax":
		now.count, _ = unified.RefusedForks(at.cgroup)
	default:
		var throttles float64
		now.total, throttles = useOf(unified, at.cgroup, at.knob)
		now.count = uint64(throttles)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	before := h.seen[at]
	if before.id != now.id || now.id == 0 {
		h.seen[at] = now
		return 0
	}
	now.rate = (now.total - before.total) / now.at.Sub(before.at).Seconds()
	// One kill can take several attempts, of which the last may come just before or after it.
	if at.knob.name == "MemoryMax" && now.count > before.count && now.kills == before.kills {
		return 0
	}
	if h.seen[at] = now; now.count <= before.count {
		return 0
	} else if at.knob.name == "MemoryMax" {
		return now.kills - before.kills
	}
	return now.count - before.count
}

// followHits looks at every ceiling now and then, and at once when a cgroup is new or short of memory: after a kill
// it may soon be gone.
func (k *Keeper) followHits(ctx context.Context, changed proc.Nudge) {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		k.Log.Error("cannot follow what the limits of slices do", "error", err)
		return
	}
	defer watcher.Close()
	var due <-chan time.Time
	var sights map[sight]Ceiling
	tell := func(at sight) {
		c, unified := sights[at], k.Host().unified
		if count := k.hits.look(unified, at); count > 0 {
			c.Usage = k.hits.usageOf(unified, c)
			k.Hit(c, at.cgroup, count)
		}
	}
	memoryMax, _ := propertyNamed("MemoryMax")
	for {
		select {
		case <-ctx.Done():
			return
		case err := <-watcher.Errors:
			if !errors.Is(err, fsnotify.ErrEventOverflow) {
				k.Log.Warn("an out-of-memory kill may be told late", "error", err)
			}
		case event := <-watcher.Events:
			cgroup := path.Join("/", strings.TrimPrefix(filepath.Dir(event.Name), k.Host().unified.Dir))
			if at := (sight{cgroup, knob{property: memoryMax}}); sights[at].Cgroups != nil {
				tell(at)
			}
		case <-changed:
			sights = k.watchCeilings(watcher, sights)
			if due == nil && len(sights) > 0 {
				due = time.After(hitsInterval)
			}
		case <-due:
			began := time.Now()
			sights = k.watchCeilings(watcher, sights)
			for at := range sights {
				tell(at)
			}
			if due = nil; len(sights) > 0 {
				due = time.After(min(max(hitsInterval, hitsRest*time.Since(began)), 10*hitsInterval))
			}
		}
	}
}

// watchCeilings takes a first look at each that is new.
func (k *Keeper) watchCeilings(watcher *fsnotify.Watcher, before map[sight]Ceiling) map[sight]Ceiling {
	sights, unified := map[sight]Ceiling{}, k.Host().unified
	for _, c := range k.ceilings(func(uint32) bool { return false }) {
		for _, cgroup := range c.Cgroups {
			at := sight{cgroup, c.knob}
			sights[at] = c
			if before[at].Cgroups == nil {
				k.hits.look(unified, at)
			}
			if c.knob.name == "MemoryMax" {
				_ = watcher.Add(filepath.Join(unified.Path(cgroup), "memory.events"))
			}
		}
	}
	k.hits.mu.Lock()
	defer k.hits.mu.Unlock()
	for at := range before {
		if sights[at].Cgroups == nil {
			delete(k.hits.seen, at)
			if at.knob.name == "MemoryMax" {
				_ = watcher.Remove(filepath.Join(unified.Path(at.cgroup), "memory.events"))
			}
		}
	}
	return sights
}
