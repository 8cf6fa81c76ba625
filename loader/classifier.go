// Package loader runs the kernel's classifier and makes the moves that it decides on.
package loader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/pins"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/gate"
	"corral/loader/matcher"
	"corral/loader/mover"
)

// Classifier places processes by rule. Open it, Install rules, then Scan.
type Classifier struct {
	options  Options
	features []probe.Feature

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	kernel  *matcher.Objects
	reports *matcher.Reporter
	mover   *mover.Mover
	gate    *gate.Gate
	displacements

	installing sync.Mutex
	// choosing guards the maps `chosen` and `given_paths`.
	choosing sync.Mutex
	started  startedPaths
	// scanned is nil before the first scan.
	scanned atomic.Pointer[listing]

	// scans counts those of every process, and connectorOverruns the times that changes of uid were lost.
	scans, connectorOverruns atomic.Uint64
	waits                    [len(waitOutcomeNames)]atomic.Uint64
}

// Open loads and attaches the programs. Those of an earlier daemon go on deciding until Install.
func Open(options Options) (*Classifier, error) {
	k, err := matcher.Load(matcher.LoadOptions{
		PinDir: classifierPins(options.PinDir), KernelTypes: options.KernelTypes, MapSizes: options.mapSizes, WithoutFentry: options.withoutFentry,
	})
	if err != nil {
		return nil, err
	}
	if rebuilt := k.RebuiltMaps(); len(rebuilt) > 0 {
		options.Log.Warn("rebuilt pinned maps whose layout changed", "maps", rebuilt)
	}
	options.KernelTypes = nil
	c := &Classifier{
		options: options, kernel: k, reports: matcher.NewReporter(options.Log, options.Events, options.DryRun),
		started:       startedPaths{readOne: matcher.GivenPath},
		displacements: displacements{arrived: proc.NewNudge(), noticed: map[uint32]bool{}, paces: map[classify.ClassifyChosenKey]*pace{}},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.gate = &gate.Gate{Admit: c.admit, Expired: c.noteExpiry, Log: options.Log}
	c.mover, err = mover.New(c.ctx, k, c.reports, mover.Options{
		Leave: options.Leave, Warm: options.Warm, DryRun: options.DryRun, Prepare: options.Prepare, Accounts: options.Accounts, Units: options.Units,
		Tag: cgroupfs.TagOf(options.PinDir), HoldTimeout: cmp.Or(options.WaitTimeout, DefaultWaitTimeout),
	})
	if err != nil {
		c.cancel()
		k.Close()
		return nil, err
	}
	options.Units.Serve(unitsSide{c})
	moving := c.mover.Start(c.noticeMove)
	c.features = append([]probe.Feature{k.ExecFeature(), c.followCredentials()}, moving...)
	c.workers.Go(func() { c.reports.Run(c.ctx) })
	c.workers.Go(c.recoverLosses)
	c.workers.Go(c.followMisses)
	c.workers.Go(c.followDisplacements)
	return c, nil
}

// Close stops moving processes. Pinned programs go on deciding, for the next daemon to act on.
func (c *Classifier) Close() {
	c.gate.Close()
	c.cancel()
	c.mover.Stop()
	c.workers.Wait()
	c.kernel.Close()
}

// Ping returns once the mover has shown that it is not stuck.
func (c *Classifier) Ping() error { return c.mover.Wait() }

// Features says how classification works on this kernel.
func (c *Classifier) Features() []probe.Feature {
	features := slices.Clone(c.features)
	if p := c.kernel.Plan(); p != nil {
		features = append(features, p.Features()...)
	}
	return append(features, c.waitFeatures()...)
}

// Unload detaches the pinned programs and drops what they remember.
func Unload(pinDir string) error {
	if err := pins.Remove(classifierPins(pinDir)); err != nil {
		return fmt.Errorf("unpin the classifier: %w", err)
	}
	return cgroupfs.DissolveLeaves(cgroupfs.TagOf(pinDir)+mover.HoldTag, "/")
}

func classifierPins(pinDir string) string {
	if pinDir == "" {
		return ""
	}
	return filepath.Join(pinDir, "classify")
}

// CheckHost says in one sentence why the daemon cannot run here, if it cannot.
func CheckHost() error {
	if os.Geteuid() != 0 {
		return errors.New("this needs root, to load BPF programs and move processes")
	}
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		return errors.New("this kernel has no BTF (/sys/kernel/btf/vmlinux); Corral needs one built with CONFIG_DEBUG_INFO_BTF")
	}
	const initialPIDNamespace = 0xeffffffc
	var namespace unix.Stat_t
	if unix.Stat("/proc/self/ns/pid", &namespace) == nil && namespace.Ino != initialPIDNamespace {
		return errors.New("the daemon must run in the host's PID namespace, since the kernel reports the host's pids")
	}
	// kthreadd never leaves the root, which a namespace shows as above its own.
	if cgroups, _ := os.ReadFile("/proc/2/cgroup"); strings.Contains(string(cgroups), ":/..") {
		return errors.New("the daemon must run in the host's cgroup namespace, since the kernel reports the host's cgroups; in a container, use --cgroupns=host")
	}
	return nil
}
