// Package kernel loads bpf/account, attaches its hooks, and reads its maps and iterators.
package kernel

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"

	"corral/accounting/internal/failures"
	"corral/bpf/account"
	"corral/loader/cgroupfs"
)

// Options configures Load.
type Options struct {
	PinDir, OnlyUnder string
	DryRun            bool
	// Types may be nil.
	Types *btf.Cache
	// Tests shrink maps by name, and hide kernel functions as if a compiler had inlined them.
	Capacities map[string]uint32
	Hidden     []string
}

// Objects are the maps, programs and settings of bpf/account.
type Objects struct {
	// Single entries can be read and written without the lock, but for those of Rules and Limits.
	Maps      account.AccountMaps
	Failures  *failures.Counter
	onlyUnder string
	dryRun    bool
	jailMount *cgroupfs.Mount

	// This is the one lock of passes and of changes of rules: a pass acts on the rules and settings
	// that it finds. It also guards whatever other packages say is guarded by the kernel's lock.
	sync.Mutex
	Hooks    *Hooks
	pass     *link.Iter
	Settings account.AccountSettings
	Closed   bool
	// LastRuleSet only grows, so that no process is left holding the number of a later set.
	LastRuleSet uint32
	// LeastMemory is that of the table in force.
	LeastMemory uint64
	// sparing is whether the kernel passes over processes that no rule covers.
	sparing bool
	// accountOverflows is the count at which room was last made.
	accountOverflows uint64
}

// Load takes over what is pinned, and attaches nothing. Configure and Attach follow.
func Load(options Options, failed *failures.Counter) (_ *Objects, err error) {
	k := &Objects{Failures: failed, onlyUnder: options.OnlyUnder, dryRun: options.DryRun}
	if k.Hooks, err = loadHooks(options); err != nil {
		return nil, fmt.Errorf("load the accounting programs: %w", err)
	}
	borrowed := ebpf.Collection{Maps: maps.Clone(k.Hooks.Maps)}
	if err := borrowed.Assign(&k.Maps); err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

// Configure keeps the pinned settings that describe the pinned rules, and replaces the others.
// Jails are the cgroups of jailMount, which on v1 has that controller.
func (k *Objects) Configure(mounts cgroupfs.Mounts, jailMount *cgroupfs.Mount, controller string) (err error) {
	k.jailMount = jailMount
	k.Settings, _ = Lookup[account.AccountSettings](k.Maps.Settings, uint32(0))
	s := &k.Settings
	s.PageSize, s.DaemonPid, s.DryRun = uint32(os.Getpagesize()), uint32(os.Getpid()), k.dryRun
	s.Scope, s.ScopeLevel, s.JailHierarchy, s.Review, s.ExpireUsers = 0, 0, 0, false, false
	if under := k.onlyUnder; under != "" && under != "/" {
		if mounts.Unified() == nil {
			return errors.New("--only-under needs the cgroup v2 hierarchy, which is not mounted")
		}
		if s.Scope, err = mounts.Unified().CgroupID(under); err != nil {
			return fmt.Errorf("--only-under: %w", err)
		}
		s.ScopeLevel = uint32(strings.Count(under, "/"))
	}
	if controller != "" {
		s.JailHierarchy = uint32(jailMount.ID)
		if s.JailController, err = k.Hooks.controllerIndex(controller); err != nil {
			return err
		}
	}
	return k.SaveSettings()
}

// MakeRoom keeps every table within half of its maps, so that any two fit side by side.
func (k *Objects) MakeRoom(rules, limits int) error {
	err := k.Hooks.Reserve(map[string]int{account.AccountMapRules: 2 * rules, account.AccountMapLimits: 2 * limits})
	k.Maps.Rules, k.Maps.Limits = k.Hooks.Map(account.AccountMapRules), k.Hooks.Map(account.AccountMapLimits)
	return err
}

func (k *Objects) SaveSettings() error { return k.Maps.Settings.Put(uint32(0), &k.Settings) }

// Attach starts the counting.
func (k *Objects) Attach() (err error) {
	if err := k.OpenClass(DefaultClass); err != nil {
		return err
	}
	for _, group := range PermanentHooks {
		if err := k.Hooks.attach(group); group == coreHooks && err != nil {
			return err
		} else if err != nil {
			k.Hooks.refusals[group] = err
		}
	}
	k.Settings.SeesReaping = k.Hooks.Attached[reapHooks]
	if err := k.SaveSettings(); err != nil {
		return err
	}
	if k.pass, err = link.AttachIter(link.IterOptions{Program: k.Hooks.Programs[account.AccountProgPass]}); err != nil {
		return fmt.Errorf("attach the task iterator: %w", err)
	}
	return nil
}

// Locked runs a job in the background, where a failure can only be counted. After Close it does nothing.
func (k *Objects) Locked(job func() error) {
	k.Lock()
	defer k.Unlock()
	if !k.Closed {
		k.Failures.Note(failures.Binding, job())
	}
}

// Close leaves what is pinned.
func (k *Objects) Close() {
	k.Closed = true
	if k.pass != nil {
		_ = k.pass.Close()
	}
	k.Hooks.Close()
}

// ReleaseMemory returns what loading took, which is several times what running needs.
func (k *Objects) ReleaseMemory() {
	if k.Hooks.release() {
		go debug.FreeOSMemory()
	}
}
