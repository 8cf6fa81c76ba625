package accounting

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path"
	"sync"

	"corral/accounting/internal/caps"
	"corral/accounting/internal/failures"
	"corral/accounting/internal/kernel"
	"corral/accounting/internal/matches"
	"corral/accounting/internal/measure"
	"corral/accounting/internal/objects"
	"corral/accounting/internal/pauses"
	"corral/accounting/internal/rlimits"
	"corral/accounting/internal/subjects"
	"corral/accounting/internal/table"
	"corral/internal/nss"
	"corral/internal/pins"
	"corral/internal/probe"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// initialPIDNamespace is the inode number that the kernel reserves for it.
const initialPIDNamespace = "pid:[4026531836]"

// Engine is the kernel's accounting and the rules in force. It is safe for concurrent use.
type Engine struct {
	options  Options
	log      *slog.Logger
	failures *failures.Counter
	jobs     *jobQueue

	kernel   *kernel.Objects
	classes  *subjects.Classes
	jails    *subjects.Jails
	table    *table.InForce
	objects  *objects.Scanner
	measurer *measure.Measurer
	gauges   *measure.Gauges
	caps     *caps.Controllers
	rlimits  *rlimits.Setter
	pauser   *pauses.Pauser
	memory   *pauses.Memory
	rates    *pauses.Rates
	teller   *matches.Teller

	// These are guarded by the kernel's lock.
	counted  bool
	rules    []rctl.Rule
	ruleSets table.RuleSets
}

// Open loads the programs and takes over what is pinned. The previous daemon's rules stay in force
// until the first SetRules.
func Open(options Options) (*Engine, error) {
	if namespace, _ := os.Readlink("/proc/self/ns/pid"); namespace != initialPIDNamespace {
		return nil, errors.New("accounting needs the host's pid namespace; in a container, use --pid=host")
	}
	if options.DryRun {
		options.PinDir = ""
	}
	if options.OnlyUnder != "" {
		options.OnlyUnder = path.Join("/", options.OnlyUnder)
	}
	// The options are kept, and the types are large.
	types := options.KernelTypes
	options.KernelTypes = nil
	e := &Engine{options: options, log: cmp.Or(options.Log, slog.Default()), jobs: newJobQueue()}
	e.failures = failures.New(e.log)
	tag := pauses.Tag(options.PinDir)
	if options.PinDir != "" {
		// The guard does this too, but may have been killed with the daemon.
		e.failures.Note(failures.Pause, cgroupfs.DissolveLeaves(tag, options.OnlyUnder))
	}
	var err error
	e.kernel, err = kernel.Load(kernel.Options{
		PinDir: options.PinDir, OnlyUnder: options.OnlyUnder, DryRun: options.DryRun, Types: types,
		Capacities: options.capacities, Hidden: options.hidden,
	}, e.failures)
	if err != nil {
		return nil, err
	}
	if err := e.start(tag); err != nil {
		e.kernel.Close()
		return nil, err
	}
	return e, nil
}

func (e *Engine) start(pauseTag string) error {
	if len(e.kernel.Hooks.Rebuilt) > 0 {
		e.log.Warn("the pinned accounting maps have another layout and are rebuilt; cumulative usage starts again", "maps", e.kernel.Hooks.Rebuilt)
	}
	mounts, err := cgroupfs.Detect()
	if err != nil {
		return err
	}
	e.makeParts(mounts, pauseTag)
	if err := e.kernel.Configure(mounts, e.jails.Mount, e.jails.Controller); err != nil {
		return err
	}
	if e.teller, err = matches.NewTeller(e.kernel, e.tell); err != nil {
		return err
	}
	if e.ruleSets, err = e.table.Recover(e.mayKeep); err != nil {
		return err
	}
	return e.kernel.Attach()
}

// makeParts goes from the bottom up: each part knows only some of those before it.
func (e *Engine) makeParts(mounts cgroupfs.Mounts, pauseTag string) {
	o, askPass := e.options, func() { e.jobs.ask(jobPass) }
	var sliceOf func(uid uint32) string
	if o.Slices != nil {
		sliceOf = o.Slices.CgroupOf
	}
	e.classes = subjects.NewClasses(cmp.Or[Groups](o.Groups, nss.Remembered), func() { e.jobs.ask(jobRebind) })
	e.jails = subjects.NewJails(mounts, sliceOf)
	e.table = table.NewInForce(e.kernel, e.classes, e.jails, askPass)
	e.objects = objects.NewScanner(e.kernel)
	e.measurer = measure.NewMeasurer(e.kernel, e.objects)
	e.gauges = measure.NewGauges(e.kernel, e.table, e.jails, askPass)
	e.caps = caps.New(caps.Options{Set: o.Caps, Slices: o.Slices, OnlyUnder: o.OnlyUnder, DryRun: o.DryRun}, e.kernel, e.table, e.jails, e.gauges)
	e.rlimits = rlimits.New(e.kernel, e.table, o.DryRun)
	e.pauser = pauses.NewPauser(pauseTag, o.OnlyUnder, e.kernel, e.table)
	e.memory = pauses.NewMemory(e.pauser, e.caps, e.gauges, e.log)
	e.rates = pauses.NewRates(e.pauser, e.caps)
}

func (e *Engine) mayKeep(rule rctl.Rule) bool {
	_, err := e.check(rule)
	if err != nil {
		e.log.Warn("a process rule of the previous daemon is dropped", "rule", rule, "error", err)
	}
	return err == nil
}

// CountRunning takes on what was there before Open. Whatever needs that does it too, so a call only
// gets the work done sooner.
func (e *Engine) CountRunning() {
	e.lock()
	e.kernel.Unlock()
}

// lock takes the kernel's lock for a caller of the Engine, and the first time counts what was there
// before the hooks. Only what reads no total, and the background jobs, take that lock directly.
func (e *Engine) lock() {
	e.kernel.Lock()
	if e.counted || e.kernel.Closed {
		return
	}
	err := errors.Join(e.objects.CountAll(), e.objects.CountForQuotas(), e.kernel.DropDeadInheritances())
	e.failures.Note(failures.Scan, err)
	e.counted = err == nil
}

// Run acts on what the kernel reports, until ctx ends.
func (e *Engine) Run(ctx context.Context) error {
	events, err := pins.OpenRing(e.kernel.Maps.Events)
	if err != nil {
		return err
	}
	defer events.Close()
	var running sync.WaitGroup
	running.Go(func() { e.teller.Run(ctx) })
	running.Go(func() { e.runJobs(ctx) })
	running.Go(func() { e.followMisses(ctx) })
	running.Go(func() { e.caps.FollowThreads(ctx) })
	running.Go(func() {
		e.readEvents(ctx, events)
		e.memory.Wait()
		e.gauges.Wait()
		e.rates.Wait()
	})
	<-ctx.Done()
	events.RingDoorbell()
	running.Wait()
	return nil
}

// Close releases whatever is paused, and should follow the end of Run. What is pinned goes on
// counting and denying; without pins, every rule is undone.
func (e *Engine) Close() {
	defer e.caps.UpdateSlices(e.table.Load())
	e.kernel.Lock()
	defer e.kernel.Unlock()
	if e.kernel.Closed {
		return
	}
	if e.options.PinDir == "" && e.table.Installed {
		if err := e.install(nil, table.RuleSets{}); err != nil {
			e.log.Error("cannot undo the limits", "error", err)
		}
	}
	e.pauser.Stop()
	e.kernel.Close()
}

// Features says which parts of accounting this kernel allows.
func (e *Engine) Features() []probe.Feature {
	e.kernel.Lock()
	defer e.kernel.Unlock()
	return e.kernel.Features()
}

// inherited returns the rules that the previous daemon left, until the first SetRules.
func (e *Engine) inherited() []rctl.Rule {
	e.kernel.Lock()
	defer e.kernel.Unlock()
	return e.table.Inherited()
}

func (e *Engine) held() (held []Hold) {
	for _, process := range e.memory.Held() {
		held = append(held, Hold(process))
	}
	return held
}
