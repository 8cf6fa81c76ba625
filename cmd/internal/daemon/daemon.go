// Package daemon wires the parts of `corral run` together.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cilium/ebpf/btf"
	"github.com/prometheus/common/model"

	"corral/accounting"
	"corral/accounting/events"
	"corral/accounting/history"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/internal/proc"
	"corral/loader"
	"corral/loader/hierarchy"
	"corral/loader/matcher"
	"corral/loader/mover"
	"corral/loader/systemd"
	"corral/metrics"
	"corral/rules"
	"corral/rules/source"
)

// DefaultPinDir is where the BPF objects are pinned.
const DefaultPinDir = "/sys/fs/bpf/corral"

// Options are the flags of `corral run`.
type Options struct {
	Paths                 Paths
	OnlyUnder, CgroupRoot string
	Leave                 matcher.Leave
	Warm                  mover.Warm
	WaitTimeout           time.Duration
	DryRun                bool
	// PinDir is "" to pin nothing.
	StateDir, PinDir string
	// LastGood is the file to keep good configuration in, and to start on when the files are refused.
	LastGood        string
	ListenAddresses []string
	WebConfigFile   string
	Accounting      accounting.Mode
	Events          events.Options
	// History needs no Path.
	History history.Store
	// MaxSubjects bounds the series of the metrics; 0 means metrics.DefaultMaxSubjects.
	MaxSubjects int
	CgredOwner  api.SocketOwner
	Version     string
	Log         *slog.Logger
	// ReadsCgredDefaults needs LogSettings.
	ReadsCgredDefaults bool
	LogSettings        *eventlog.Settings
}

type daemon struct {
	Options
	started    time.Time
	accounts   *nss.Cache
	bus        eventlog.Bus
	tree       *hierarchy.Manager
	classifier *loader.Classifier
	units      *systemd.Keeper
	limits     *accounting.Engine
	placement  *api.Placer
	reloads    metrics.Reloads
	trouble    atomic.Pointer[trouble]
	ready      atomic.Bool
	// accountsChanged means that the cache has answers that the kernel has not been given.
	accountsChanged atomic.Bool
	// resumptions is the count of accounting's that a scan has followed.
	resumptions atomic.Uint64

	// changing is held while files is being replaced. Readers just load it.
	changing  sync.Mutex
	files     atomic.Pointer[Files]
	placing   atomic.Pointer[placing]
	replanned proc.Nudge
}

// Run serves until ctx ends, or SIGINT or SIGTERM comes. It reloads on SIGHUP, SIGUSR1 and SIGUSR2.
func Run(ctx context.Context, options Options) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	reloadSignals := make(chan os.Signal, 1)
	signal.Notify(reloadSignals, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2)
	// A log pipe whose reader has gone must not end the daemon.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	if err := loader.CheckHost(); err != nil {
		return err
	}
	proc.RefuseHugePages()
	if options.DryRun {
		options.PinDir = ""
	}
	options.History.Path = history.PathFor(options.StateDir)
	d := &daemon{Options: options, started: time.Now(), accounts: nss.NewCache(), replanned: proc.NewNudge()}
	d.placing.Store(&placing{})
	d.accounts.Restore(d.StateDir)
	// Parsed beside the files. Whoever needs them next meets any error.
	kernelTypes := btf.NewCache()
	go func() { _, _ = kernelTypes.Kernel() }()
	var ds source.Diagnostics
	files := d.read(&ds)
	mayFallBack := d.LastGood != "" && !d.DryRun
	if ds.Has(source.Error) && !mayFallBack {
		return refusal(ds)
	}

	lock, err := acquireLock(d.StateDir, d.PinDir)
	if err != nil {
		return err
	}
	defer lock.release()
	defer d.saveAccounts()
	// Bound now and served once ready, so that an early client waits instead of failing.
	listener, err := control.Listen(d.StateDir)
	if err != nil {
		return err
	}
	defer listener.Close()
	// No name needs escaping, and looking for one is a third of the time that encoding takes.
	model.NameEscapingScheme = model.NoEscaping
	registry := metrics.NewRegistry(d.Version, d.features)
	if err := metrics.Serve(ctx, d.ListenAddresses, d.WebConfigFile, registry, d.accounts, d.Log); err != nil {
		return err
	}

	closeParts, err := d.open(kernelTypes, len(files.Limits) > 0)
	if err != nil {
		return err
	}
	defer closeParts()
	if !ds.Has(source.Error) {
		d.apply(files, &ds)
	}
	if !ds.Has(source.Error) {
		d.finishChange(ctx, ds)
	} else if !mayFallBack {
		return refusal(ds)
	} else if err := d.fallBack(ctx, files, ds); err != nil {
		return err
	}
	d.register(registry)

	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { d.tree.Run(ctx) })
	workers.Go(func() { d.routes(ctx).Serve(ctx, listener) })
	// The path of libcgroup's socket is the whole machine's.
	if !d.DryRun && d.OnlyUnder == "" {
		serveCgred := d.placement.ListenCgred(d.CgredOwner)
		d.followCgredDefaults()
		workers.Go(func() { serveCgred(ctx) })
	}
	enforcement := make(chan error, 1)
	workers.Go(func() {
		enforcement <- d.limits.Run(ctx)
		stop()
	})
	// Not waited for: these may be blocked in NSS.
	go d.followAccounts(ctx)
	go d.followLimits(ctx)
	go d.retryRefused(ctx, files.Texts)
	go d.reloadOnSignal(ctx, reloadSignals)
	d.announceReady(ctx)

	<-ctx.Done()
	d.announceStopping()
	// Never unlocked, so that no reload starts on parts that are closing.
	d.changing.Lock()
	return <-enforcement
}

func (d *daemon) open(kernelTypes *btf.Cache, hasLimits bool) (closeParts func(), err error) {
	spareCPUController(kernelTypes)
	d.tree = hierarchy.NewManager(hierarchy.Options{Root: d.CgroupRoot, StateDir: d.StateDir, DryRun: d.DryRun, Log: d.Log})
	ceilings := &sharedLimits{tree: d.tree, asked: map[string][limitOwners]hierarchy.Limits{}}
	// Units are the whole machine's.
	if d.OnlyUnder == "" {
		d.units = systemd.NewKeeper(systemd.Options{
			StateDir: d.StateDir, DryRun: d.DryRun, Accounts: d.accounts, SetLimits: ceilings.of(forUnits), Log: d.Log,
			Rules: limitsSide{d}, Hit: d.reportHit,
		})
	}
	// Side by side, since the verifier takes a while over each.
	var limitsErr error
	var opening sync.WaitGroup
	opening.Go(func() {
		d.limits, limitsErr = accounting.Open(accounting.Options{
			Mode: d.Accounting, ExpectsRules: hasLimits, KernelTypes: kernelTypes, StateDir: d.StateDir, PinDir: d.PinDir, OnlyUnder: d.OnlyUnder, DryRun: d.DryRun,
			SetLimits: ceilings.of(forLimits), SetShares: ceilings.of(forShares), Slices: d.units, Replanned: d.replanned.Send, History: d.History, Events: d.Events, Bus: &d.bus, Accounts: d.accounts, Log: d.Log,
		})
	})
	d.classifier, err = loader.Open(loader.Options{
		PinDir: d.PinDir, OnlyUnder: d.OnlyUnder, Leave: d.Leave, Warm: d.Warm, DryRun: d.DryRun, WaitTimeout: d.WaitTimeout, Root: d.tree.Root(),
		Prepare: d.tree.Prepare, Units: d.units, Accounts: d.accounts, Events: &d.bus, Log: d.Log, KernelTypes: kernelTypes,
	})
	opening.Wait()
	closeParts = func() {
		if d.limits != nil {
			d.limits.Close()
		}
		d.units.Close()
		if d.classifier != nil {
			d.classifier.Close()
		}
	}
	if err := cmp.Or(err, limitsErr); err != nil {
		closeParts()
		return nil, err
	}
	d.placement = &api.Placer{
		Classifier: d.classifier, Tree: d.tree, Units: d.units, Leave: d.Leave, DryRun: d.DryRun, Log: d.Log,
		Rules: func() *rules.Bound { return d.files.Load().Bound },
	}
	return closeParts, nil
}

func (d *daemon) register(registry *metrics.Registry) {
	registry.MustRegister(metrics.NewClassification(d.classifier), metrics.NewClassifierMaps(d.classifier), &d.reloads,
		metrics.NewDrift(d.pending, d.limits.Rules.Overrides),
		metrics.NewUnbound(d.unbound, d.MaxSubjects), metrics.NewCgroups(d.tree, d.units.Cgroups, d.MaxSubjects))
	registry.RegisterLimits(metrics.NewLimits(d.limits.Snapshot, d.accounts, d.limits.Reporter.Devctl, d.MaxSubjects))
}

// refusal leaves the warnings out, so that they do not bury the errors.
func refusal(ds source.Diagnostics) error {
	ds = slices.DeleteFunc(ds, func(d source.Diagnostic) bool { return d.Severity != source.Error })
	ds.Sort()
	return errors.New("the configuration is refused:\n" + strings.TrimSuffix(ds.String(), "\n"))
}
