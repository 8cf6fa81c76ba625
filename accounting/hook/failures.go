package hook

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"os"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"corral/bpf/account"
)

// Failure is what went wrong in enforcement, where there is no caller to tell.
type Failure string

// The daemon's own failures.
const (
	FailedSignal  Failure = "signal"
	FailedPause   Failure = "pause"
	FailedPageOut Failure = "page_out"
	FailedRlimit  Failure = "rlimit"
	FailedCgroup  Failure = "jail_controller"
	FailedScan    Failure = "scan"
	FailedBinding Failure = "binding"
	FailedNotice  Failure = "notices_lost"
)

const logInterval = 10 * time.Second

// Failures counts everything, and logs each kind now and then.
type Failures struct {
	log *slog.Logger

	mu     sync.Mutex
	counts map[string]uint64
	lines  map[string]*rate.Sometimes
}

// NewFailures starts every count at 0.
func NewFailures(log *slog.Logger) *Failures {
	f := &Failures{log: log, counts: map[string]uint64{}, lines: map[string]*rate.Sometimes{}}
	for _, kind := range []Failure{FailedSignal, FailedPause, FailedPageOut, FailedRlimit, FailedCgroup, FailedScan, FailedBinding, FailedNotice} {
		f.counts[string(kind)] = 0
	}
	return f
}

// Note passes over nil, a process that ended before it could be acted on, and the daemon's own stop.
func (f *Failures) Note(kind Failure, err error) {
	if err == nil || errors.Is(err, os.ErrProcessDone) || errors.Is(err, ErrClosed) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.counts[string(kind)]++
	f.warn(string(kind), "limits: an action failed", slog.Any("error", err))
}

// update takes in the kernel's counters, and returns all of them.
func (f *Failures) update(ofKernel map[string]uint64) map[string]uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	for kind, count := range ofKernel {
		before := f.counts[kind]
		if f.counts[kind] = max(before, count); count > before {
			f.warn(kind, "limits: a BPF map is full; usage is undercounted, and a deny rule refuses what it cannot count", slog.Attr{})
		}
	}
	return maps.Clone(f.counts)
}

func (f *Failures) warn(kind, message string, cause slog.Attr) {
	f.lines[kind] = cmp.Or(f.lines[kind], &rate.Sometimes{Interval: logInterval})
	f.lines[kind].Do(func() { f.log.Warn(message, "kind", kind, cause, "count", f.counts[kind]) })
}

// CountFailures returns the counts of the kernel and of the daemon.
func (k *Kernel) CountFailures() map[string]uint64 {
	status, _ := lookup[account.AccountStatus](k.maps.Status, uint32(0))
	counts := k.Failures.update(map[string]uint64{
		"accounts_full": status.AccountsFull, "processes_full": status.ProcessesFull, "threads_full": status.ThreadsFull,
		"objects_full": status.ObjectsFull, "heritage_full": status.HeritageFull, "events_lost": status.EventsLost,
	})
	counts["missed_denial"] = k.Misses(refusesCalls)
	counts["missed_run"] = k.Misses(func(program string) bool { return !refusesCalls(program) })
	return counts
}

// RecoverFromFullMaps makes what room it can. The caller then makes up for events that were lost.
func (k *Kernel) RecoverFromFullMaps() error {
	return k.locked(func() error {
		overflows := k.CountFailures()["accounts_full"]
		if overflows == k.accountOverflows {
			return nil
		}
		k.accountOverflows = overflows
		k.settings.ExpireUsers = true
		// A user may hold something that is still in a batch.
		err := errors.Join(k.catchUp(), k.saveSettings(), k.iterateMap(account.AccountProgSyncUsers, k.maps.Accounts))
		k.settings.ExpireUsers = false
		return errors.Join(err, k.saveSettings(), k.spareUncovered())
	})
}
