// Package hook carries out a plan in bpf/account: it attaches the hooks, writes their rules, and lowers the
// rlimits that back them. No other package touches the maps.
package hook

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"

	"corral/accounting/plan"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

// ErrClosed follows Close.
var ErrClosed = errors.New("the daemon is stopping")

// Options configures Open.
type Options struct {
	// OnlyUnder is "" for the whole machine.
	PinDir, OnlyUnder string
	DryRun            bool
	// OwnPod is the cgroup of the pod that the daemon runs in, or "".
	OwnPod string
	// AskPass has a pass run soon.
	AskPass func()
	// Tests shrink maps by name, and hide kernel functions as if a compiler had inlined them.
	Capacities map[string]uint32
	Hidden     []string
}

// Kernel is the maps and programs of bpf/account. It is safe for concurrent use: methods that read
// or write a single entry never wait, and the others take turns.
type Kernel struct {
	Failures *Failures
	options  Options
	maps     account.AccountMaps
	plan     atomic.Pointer[plan.Plan]
	spares   pins.Spares

	// mu makes passes and changes take turns, since a pass acts on the rules and settings that it finds.
	// It also guards the maps that grow, Rules and Limits.
	mu       sync.Mutex
	closed   bool
	programs *programs
	tasks    *link.Iter
	settings account.AccountSettings
	// counted says that what was there before the hooks has been taken on.
	counted bool
	// objectsInDoubt is whether the last full scan changed anything: an object can go between being found and recorded.
	objectsInDoubt bool
	// sparing is whether the kernel may have passed over processes that no rule covers.
	sparing bool
	// mayHaveLowered is whether any process may have been given rlimits.
	mayHaveLowered bool
	// lastRuleSet only grows, so that no process is left holding the number of a later set.
	lastRuleSet uint32
	// These mirror the maps of those names.
	namedUsers    map[uint32]bool
	jailNames     map[plan.JailName]uint32
	podNamespaces map[uint32]uint32
	// entries has how many some maps had at the last look.
	entries map[string]int
	// accountOverflows is the count at which room was last made.
	accountOverflows uint64
}

// Open loads the programs against what is pinned, and attaches none: TakeOver follows. Jails are the
// cgroups of one of the mounts. types and jails may be nil.
func Open(options Options, types *btf.Cache, mounts cgroupfs.Mounts, jails *cgroupfs.Mount, failures *Failures) (_ *Kernel, err error) {
	k := &Kernel{Failures: failures, options: options, namedUsers: map[uint32]bool{}, jailNames: map[plan.JailName]uint32{}, podNamespaces: map[uint32]uint32{}, entries: map[string]int{}}
	k.plan.Store(&plan.Plan{Inherited: true})
	if k.programs, err = loadPrograms(options, types); err != nil {
		return nil, fmt.Errorf("load the accounting programs: %w", err)
	}
	if len(k.programs.Rebuilt) > 0 {
		failures.log.Warn("the pinned accounting maps have another layout and are rebuilt; cumulative usage starts again", "maps", k.programs.Rebuilt)
	}
	borrowed := ebpf.Collection{Maps: maps.Clone(k.programs.Maps)}
	if err = borrowed.Assign(&k.maps); err == nil {
		err = k.configure(mounts.Unified(), jails)
	}
	if err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

// V1JailControllers are tried in order where v2 is not mounted. systemd and every container runtime use pids.
var V1JailControllers = []string{"pids", "cpu", "memory"}

// configure keeps the pinned settings that describe the pinned rules, and replaces the others.
func (k *Kernel) configure(unified, jails *cgroupfs.Mount) (err error) {
	k.settings, _ = lookup[account.AccountSettings](k.maps.Settings, uint32(0))
	s := &k.settings
	s.PageSize, s.DaemonPid, s.DryRun = uint32(os.Getpagesize()), uint32(os.Getpid()), k.options.DryRun
	s.Scope, s.ScopeLevel, s.JailHierarchy, s.Review, s.ExpireUsers = 0, 0, 0, false, false
	if under := k.options.OnlyUnder; under != "" {
		if unified == nil {
			return errors.New("--only-under needs the cgroup v2 hierarchy, which is not mounted")
		}
		if s.Scope, err = unified.CgroupID(under); err != nil {
			return fmt.Errorf("--only-under: %w", err)
		}
		s.ScopeLevel = uint32(strings.Count(under, "/"))
	}
	if jails != nil && jails != unified {
		s.JailHierarchy = uint32(jails.ID)
		if s.JailController, err = k.programs.controllerIndex(V1JailControllers[slices.IndexFunc(V1JailControllers, jails.Has)]); err != nil {
			return err
		}
	}
	return errors.Join(k.spareNode(jails), k.saveSettings())
}

func (k *Kernel) saveSettings() error { return k.maps.Settings.Put(uint32(0), &k.settings) }

func (k *Kernel) set(variable string, value any) error {
	return k.programs.Variables[variable].Set(value)
}

// locked takes a turn. An unexported method needs one unless it only reads or writes single entries.
func (k *Kernel) locked(job func() error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.closed {
		return ErrClosed
	}
	return job()
}

// Plan returns the one in force.
func (k *Kernel) Plan() *plan.Plan { return k.plan.Load() }

// IsDryRun reports whether the hooks only tell.
func (k *Kernel) IsDryRun() bool { return k.options.DryRun }

// Refused says why groups cannot be attached, as far as is known.
func (k *Kernel) Refused() map[plan.Hooks]string { return *k.programs.refused.Load() }

// Load has the kernel verify the hooks that it has not tried, and returns Refused.
func (k *Kernel) Load(hooks plan.Hooks) map[plan.Hooks]string {
	_ = k.locked(func() error { return k.programs.load(hooks) })
	return k.Refused()
}

// ReleaseMemory returns what loading took, which is several times what running needs.
func (k *Kernel) ReleaseMemory() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.programs.spec != nil {
		k.programs.spec, k.programs.types = nil, nil
		go debug.FreeOSMemory()
	}
}

// ReadEvents calls act on a real-time thread for each event, until ctx ends. The event is good until act returns.
func (k *Kernel) ReadEvents(ctx context.Context, act func(*Event)) error {
	ring, err := pins.OpenRing(k.maps.Events)
	if err != nil {
		return err
	}
	defer ring.Close()
	var reading sync.WaitGroup
	defer reading.Wait()
	reading.Go(func() {
		_ = proc.TakeRealTimeThread()
		for event := new(Event); ctx.Err() == nil; {
			if !pins.NextRecord(ring, event) {
				ring.Wait()
				continue
			}
			// A full buffer cannot carry the news that it is full.
			if ring.IsHalfFull() {
				act(&Event{Kind: account.AccountEventKindEVENT_FAILURE})
			}
			act(event)
		}
	})
	<-ctx.Done()
	ring.RingDoorbell()
	return nil
}

// Close leaves what is pinned, which goes on counting and denying.
func (k *Kernel) Close() {
	_ = k.locked(func() error {
		k.closed = true
		if k.tasks != nil {
			_ = k.tasks.Close()
		}
		k.programs.Close()
		return nil
	})
}
