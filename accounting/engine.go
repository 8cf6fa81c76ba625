// Package accounting measures what each process, user, login class and jail uses, and enforces rctl
// rules on it. The Engine builds a plan from the rules of ruledb and what it knows of the host, has
// hook, cgroup and freezer carry that out, answers queries through usage, and hands matches to events.
package accounting

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/btf"

	"corral/accounting/cgroup"
	"corral/accounting/events"
	"corral/accounting/freezer"
	"corral/accounting/history"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/internal/probe"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/loader/systemd"
	"corral/rules/rctl"
)

// Mode says when an Engine counts usage.
type Mode string

// The values of --accounting. The zero value is Auto, which waits for a rule, a query or a scrape.
const (
	Auto   Mode = "auto"
	Always Mode = "always"
	Never  Mode = "never"
)

// Options configures an Engine.
type Options struct {
	Mode Mode
	// ExpectsRules has Auto load the programs in Open, beside the rest of a start, and not at the first rule.
	ExpectsRules bool
	// KernelTypes spares that reading them again. It may be nil.
	KernelTypes *btf.Cache
	// StateDir holds the file of added rules.
	StateDir string
	// PinDir is the daemon's directory in bpffs. With "" nothing outlives the Engine.
	PinDir string
	// OnlyUnder is a v2 cgroup. Processes outside it are neither counted nor acted on.
	OnlyUnder string
	// DryRun reports matches and changes nothing. It neither uses nor disturbs the pins.
	DryRun bool
	// SetLimits sets the controllers of jails, SetShares those of namespaces' pods, and Slices those of users. Each may be nil.
	SetLimits, SetShares func(cgroup string, ceilings hierarchy.Limits) error
	Slices               cgroup.Slices
	// Replanned is called after Plan or Resumptions may have changed, and must not wait. It may be nil.
	Replanned func()

	History  history.Store
	Events   events.Options
	Bus      *eventlog.Bus
	Accounts *nss.Cache
	Log      *slog.Logger

	// Tests take the events, and set those of hook.Options.
	report     func(events.Event)
	capacities map[string]uint32
	hidden     []string
}

// initialPIDNamespace is the inode number that the kernel reserves for it.
const initialPIDNamespace = "pid:[4026531836]"

var errTurnedOff = errors.New("the daemon was started with --accounting never")

// Engine is rctl as the daemon runs it. It is safe for concurrent use.
//
// It loads nothing until that is needed. If it cannot, every rule is refused and the rest answers as if
// nothing ran: placement must work where the kernel refuses the accounting programs.
type Engine struct {
	// Rules is the way to change them.
	Rules       *ruledb.Database
	Reporter    *events.Reporter
	history     *history.Keeper
	options     Options
	failures    *hook.Failures
	jobs        jobQueue
	resumptions atomic.Uint64
	gateFailure atomic.Pointer[error]
	sources     atomic.Pointer[heard]

	// These are set once, before settled is closed. The parts are good only if cause is nil.
	settling sync.Once
	settled  chan struct{}
	cause    error
	// lateAt is zero unless the programs were loaded on demand.
	lateAt  time.Time
	kernel  *hook.Kernel
	jails   *cgroup.Jails
	cgroups *cgroup.Limits
	sampler *usage.Sampler
	memory  *usage.SharedMemory
	freezer *freezer.Freezer
	queue   *events.Queue
	// host has the facts that never change.
	host plan.Host

	// planning is held while the plan is replaced. Readers take the kernel's, and never wait.
	planning sync.Mutex
	closed   bool
	watch    containerWatch
	// idleSets are the rule sets that no process had at the last look. A fork in flight may still be copying one.
	idleSets map[uint32]bool
}

// Open reads the state file, and takes over what is pinned. The previous daemon's rules stay in force
// until the first Rules.Apply, which should follow even if there are none.
func Open(options Options) (_ *Engine, err error) {
	if options.DryRun {
		options.PinDir, options.History = "", history.Store{}
	}
	options.OnlyUnder = strings.TrimSuffix(path.Join("/", options.OnlyUnder), "/")
	options.Log, options.Bus = cmp.Or(options.Log, slog.Default()), cmp.Or(options.Bus, &eventlog.Bus{})
	if options.Accounts == nil {
		options.Accounts = nss.NewCache()
	}
	if options.Replanned == nil {
		options.Replanned = func() {}
	}
	// The options are kept, and the types are large.
	types := options.KernelTypes
	options.KernelTypes = nil
	e := &Engine{options: options, failures: hook.NewFailures(options.Log), jobs: jobQueue{wake: proc.NewNudge()}, settled: make(chan struct{})}
	e.history, e.watch = history.NewKeeper(options.History, options.Log), e.newContainerWatch()
	if e.Rules, err = ruledb.Open(e, options.StateDir, options.DryRun, options.Log); err != nil {
		return nil, err
	}
	if e.Reporter, err = events.NewReporter(options.Events, options.Bus, options.Accounts, e.Rules.EndOf, options.Log); err != nil {
		return nil, err
	}
	e.Reporter.Also = func(event events.Event) {
		e.history.NoteHit(history.Hit{Rule: event.Rule, UID: event.RUID, IsUsers: !event.IsNoUsers, Jail: event.Jail, Container: event.Container}, max(event.Count, 1))
	}
	switch wasLeft := hook.IsPinned(options.PinDir); {
	case options.Mode == Never:
		if e.settle(func() error { return errTurnedOff }); wasLeft {
			err = unpin(options.PinDir)
		}
	case options.Mode == Always, options.ExpectsRules, e.Rules.HadSaved(), wasLeft, e.history.HasBegun():
		e.settle(func() error { return e.start(types) })
	}
	return e, err
}

// settle decides, the first time, whether there is accounting.
func (e *Engine) settle(start func() error) {
	e.settling.Do(func() {
		if e.cause = start(); e.cause != nil && !errors.Is(e.cause, errTurnedOff) && !errors.Is(e.cause, hook.ErrClosed) {
			e.options.Log.Error("accounting cannot start; only placement will work", "error", e.cause)
		}
		close(e.settled)
	})
}

// load loads the programs if that has not been tried, and returns a refusal if they do not run.
func (e *Engine) load() error {
	e.settle(func() error {
		if err := e.start(nil); err != nil {
			return err
		}
		// That pins it, and counts what runs.
		if err := e.setRules(nil); err != nil {
			e.options.Log.Error("accounting has not started in full", "error", err)
		}
		e.lateAt = time.Now()
		return nil
	})
	if e.cause != nil {
		return rctl.Refuse(rctl.NotSupported, "accounting is not running: %v", e.cause)
	}
	return nil
}

func (e *Engine) isSettled() bool {
	select {
	case <-e.settled:
		return true
	default:
		return false
	}
}

// isLoaded loads nothing. Without the programs there is no rule.
func (e *Engine) isLoaded() bool { return e.isSettled() && e.cause == nil }

func (e *Engine) start(types *btf.Cache) error {
	if namespace, _ := os.Readlink("/proc/self/ns/pid"); namespace != initialPIDNamespace {
		return errors.New("accounting needs the host's pid namespace; in a container, use --pid=host")
	}
	o := &e.options
	// The guard does this too, but may have been killed with the daemon.
	e.failures.Note(hook.FailedPause, freezer.ThawAll(o.PinDir, o.OnlyUnder))
	mounts, err := cgroupfs.Detect()
	if err != nil {
		return err
	}
	e.jails = cgroup.NewJails(mounts, o.Slices, o.StateDir)
	e.kernel, err = hook.Open(hook.Options{
		PinDir: o.PinDir, OnlyUnder: o.OnlyUnder, DryRun: o.DryRun, OwnPod: e.jails.OwnPod, AskPass: func() { e.jobs.ask(jobPass) }, Capacities: o.capacities, Hidden: o.hidden,
	}, types, mounts, e.jails.Mount, e.failures)
	if err != nil {
		return err
	}
	e.host = e.fixedFacts()
	e.cgroups = cgroup.NewLimits(e.kernel, e.jails, o.SetLimits, func() { e.jobs.ask(jobReplan) })
	if o.SetShares != nil && e.jails.Mount != nil {
		e.cgroups.Pools = systemd.NewPools(e.jails.Mount, o.SetShares)
	}
	e.sampler, e.memory = usage.NewSampler(e.kernel), usage.NewSharedMemory(e.kernel, e.jails)
	e.freezer = freezer.New(o.PinDir, o.OnlyUnder, e.kernel, e.cgroups, e.memory, func(event hook.Event) { e.queue.TellHeld(&event) })
	o.Accounts.OnGroupChange(func() { e.jobs.ask(jobClasses) })
	report := e.Reporter.Report
	if o.report != nil {
		report = o.report
	}
	if e.queue, err = events.NewQueue(e.kernel, e.jails, report); err == nil {
		err = e.kernel.TakeOver(e.mayKeep)
	}
	if err != nil {
		e.kernel.Close()
	}
	e.jails.Follow(e.kernel)
	return err
}

func (e *Engine) mayKeep(rule rctl.Rule) bool {
	err := e.admit(rule)
	if err != nil {
		e.options.Log.Warn("a process rule of the previous daemon is dropped", "rule", rule, "error", err)
	}
	return err == nil
}

// CountRunning does the slow part of the first change of rules, and may run beside other work.
func (e *Engine) CountRunning() {
	if e.isLoaded() {
		e.kernel.CountRunning()
	}
}

// Run acts on what the kernel reports, until ctx ends.
func (e *Engine) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { e.Reporter.Run(ctx) })
	select {
	case <-ctx.Done():
	case <-e.settled:
	}
	if !e.isLoaded() {
		<-ctx.Done()
		return nil
	}
	for _, work := range []func(context.Context){e.queue.Run, e.runJobs, e.kernel.FollowMisses, e.cgroups.FollowThreads, e.cgroups.FendOffOomd, e.record} {
		running.Go(func() { work(ctx) })
	}
	if pools := e.cgroups.Pools; pools != nil {
		running.Go(func() { pools.Run(ctx) })
	}
	err := e.kernel.ReadEvents(ctx, func(event *hook.Event) { e.act(ctx, event) })
	stop()
	e.freezer.Wait()
	e.memory.Wait()
	return err
}

func (e *Engine) record(ctx context.Context) {
	if e.history != nil {
		e.kernel.CountRunning()
		recorder := usage.NewRecorder(e.kernel, e.memory)
		defer recorder.Stop()
		e.history.Run(ctx, recorder.Sample)
	}
}

// FlushHistory returns once its file has everything up to now.
func (e *Engine) FlushHistory() error {
	if err := e.load(); err != nil {
		return err
	}
	return e.history.Flush()
}

// Close releases whatever is paused but not suspended, and should follow the end of Run. What is pinned goes on
// counting and denying; without pins, every rule is undone.
func (e *Engine) Close() {
	e.Rules.Close()
	if e.settle(func() error { return hook.ErrClosed }); e.cause != nil {
		return
	}
	defer e.cgroups.UpdateSlices(e.kernel.Plan())
	e.planning.Lock()
	defer e.planning.Unlock()
	if e.options.PinDir == "" && !e.kernel.Plan().Inherited {
		if err := e.install(plan.Rules{}); err != nil {
			e.options.Log.Error("cannot undo the limits", "error", err)
		}
	}
	e.closed = true
	e.watch.gate.Close()
	e.freezer.Stop()
	e.cgroups.Close()
	e.kernel.Close()
}

// Unload undoes what an Engine left: it thaws, restores rlimits, removes the pins and forgets the added
// rules. None may be open. The settings of jails' controllers belong to package hierarchy.
func Unload(stateDir, pinDir string) error {
	return errors.Join(unpin(pinDir), ruledb.Forget(stateDir))
}

func unpin(pinDir string) error {
	return hook.Unload(pinDir, func() error { return errors.Join(freezer.ThawAll(pinDir, "/"), freezer.ResumeAll(pinDir)) })
}

// Features says what this kernel can enforce, and whether the added rules are safe.
func (e *Engine) Features() (features []probe.Feature) {
	f := probe.Feature{Name: "accounting"}
	switch {
	case !e.isSettled():
		f.Detail = "not loaded until a rule, a query or a scrape needs it"
	case errors.Is(e.cause, errTurnedOff):
		f.Detail = "no usage is counted, as --accounting never asks"
	case e.cause != nil:
		f.Degraded, f.Detail = true, "no usage is counted and no rctl rule can be added: "+e.cause.Error()
		f.Remedy = "correct that and restart; `corral unload` ends any limits that an earlier daemon left"
	case !e.lateAt.IsZero():
		f.Detail = fmt.Sprintf("loaded at %s; what processes that had ended by then used is not counted", e.lateAt.Format(time.DateTime))
	}
	if f.Detail != "" {
		features = append(features, f)
	}
	if e.isLoaded() {
		features = append(features, e.kernel.Features(e.hostNow())...)
		features = append(slices.Concat(features, e.containerFeatures(), e.podFeatures()), e.history.Feature())
	}
	return append(features, e.Rules.Feature())
}
