package daemon

import (
	"context"
	"os"
	"runtime/debug"
	"time"

	"corral/accounting/plan"
	"corral/internal/nss"
	"corral/rules/source"
)

const (
	// refreshPatience is how long a reload waits for fresh accounts before it uses the known ones.
	refreshPatience   = 3 * time.Second
	maxLoggedWarnings = 100
)

func (d *daemon) read(ds *source.Diagnostics) *Files {
	var cgred cgredSettings
	if d.ReadsCgredDefaults {
		cgred = readCgred(ds)
	}
	files := LoadFiles(d.paths(cgred), nss.NewHost(d.accounts), ds)
	files.cgred = cgred
	files.Lint(IsUnified(), ds)
	files.WarnOfNames(d.accounts, ds)
	return files
}

// reload is all or nothing: if the result has an error, the previous files still hold.
func (d *daemon) reload(ctx context.Context) source.Diagnostics {
	refreshed := make(chan struct{})
	go func() {
		if d.accounts.Refresh() {
			d.accountsChanged.Store(true)
		}
		close(refreshed)
	}()
	select {
	case <-refreshed:
	case <-time.After(refreshPatience):
	}

	d.changing.Lock()
	defer d.changing.Unlock()
	defer d.announceReloading()()
	accountsChanged := d.accountsChanged.Swap(false)
	var ds source.Diagnostics
	if files := d.read(&ds); !ds.Has(source.Error) {
		d.apply(files, &ds)
	}
	if ds.Sort(); ds.Has(source.Error) {
		d.accountsChanged.CompareAndSwap(false, accountsChanged)
		d.reloads.Refused()
		latest := trouble{cause: firstError(ds)}
		if earlier := d.trouble.Load(); earlier != nil {
			latest.instead = earlier.instead
		}
		d.trouble.Store(&latest)
		d.logDiagnostics(ds)
		d.Log.Error("the reload is refused; the previous configuration stays in force")
		return ds
	}
	d.finishChange(ctx, ds)
	d.followCgredDefaults()
	d.Log.Info("reloaded")
	return ds
}

// apply puts the files in force, or after an error puts the previous ones back.
func (d *daemon) apply(files *Files, ds *source.Diagnostics) {
	if d.checkAhead(files, ds); !ds.Has(source.Error) {
		d.applyWith(files, ds, func() error { return d.limits.Rules.Apply(files.Limits) })
	}
}

func (d *daemon) applyWith(files *Files, ds *source.Diagnostics, applyLimits func() error) {
	previous := d.files.Load()
	if !files.keepsTree {
		if *ds = append(*ds, d.tree.Stage(files.Tree)...); ds.Has(source.Error) {
			return
		}
	}
	go d.limits.CountRunning()
	err := d.install(files, ds)
	if err == nil {
		// The last that can fail, because a signal cannot be taken back.
		err = applyLimits()
	}
	if err == nil {
		d.files.Store(files)
		if !files.keepsTree {
			d.commitTree(ds)
		}
		return
	}
	ds.Errorf(source.Position{File: "kernel"}, "%v", err)
	if previous != nil {
		if !previous.keepsTree {
			*ds = append(*ds, d.tree.Apply(previous.Tree)...)
		}
		if err := d.install(previous, new(source.Diagnostics)); err != nil {
			ds.Errorf(source.Position{File: "kernel"}, "cannot put the previous rules back: %v", err)
		}
	}
}

// checkAhead finds what it can without a change. A plain start skips the look at present use, for speed.
func (d *daemon) checkAhead(files *Files, ds *source.Diagnostics) {
	if d.limits.Rules.Check(files.Limits, ds); !ds.Has(source.Error) && (d.files.Load() != nil || d.DryRun) {
		d.limits.DryRun(files.Limits, ds)
		d.units.WarnIfBelowUse(files.Rules, files.Bound, files.Tree, d.tree.Mounts(), d.tree.Root(), ds)
	}
}

// commitTree lowers ceilings. The rest is in force by then, so a failure is left to drift repair.
func (d *daemon) commitTree(ds *source.Diagnostics) {
	for _, item := range d.tree.Commit() {
		if item.Severity == source.Error {
			ds.Warnf(item.Position, "%s", item.Cause)
		}
	}
}

// install keeps what the rctl rules have asked for so far.
func (d *daemon) install(files *Files, ds *source.Diagnostics) error {
	return d.installWith(files, d.placing.Load().forLimits, ds)
}

func (d *daemon) installWith(files *Files, forLimits plan.Placing, ds *source.Diagnostics) error {
	bound := files.Bound.With(forLimits.Users)
	d.units.Configure(bound, files.Tree, d.tree.Mounts(), d.tree.Root())
	err := d.classifier.Install(bound, d.tree.Mounts(), ds)
	if err == nil {
		d.placing.Store(&placing{bound, forLimits})
	}
	return err
}

func (d *daemon) finishChange(ctx context.Context, ds source.Diagnostics) {
	d.logDiagnostics(ds)
	d.keepAsLastGood()
	d.scan(ctx)
	d.reloads.Succeeded()
	d.trouble.Store(nil)
	// Loading leaves garbage that an idle daemon would hold for minutes.
	go debug.FreeOSMemory()
}

func (d *daemon) scan(ctx context.Context) {
	d.placeForLimits()
	d.units.Begin()
	if err := d.classifier.Scan(ctx); err != nil && ctx.Err() == nil {
		d.Log.Error("cannot classify the running processes", "error", err)
	}
	d.units.Settle()
}

func (d *daemon) logDiagnostics(ds source.Diagnostics) {
	warnings := 0
	for _, item := range ds {
		switch item.Severity {
		case source.Error:
			d.Log.Error(item.Cause, "at", item.Position.String())
		case source.Note:
			d.Log.Info(item.Cause, "at", item.Position.String())
		default:
			if warnings++; warnings <= maxLoggedWarnings {
				d.Log.Warn(item.Cause, "at", item.Position.String())
			}
		}
	}
	if warnings > maxLoggedWarnings {
		d.Log.Warn("there are more warnings; `corral check` prints them all", "count", warnings-maxLoggedWarnings)
	}
}

func (d *daemon) reloadOnSignal(ctx context.Context, signals <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
			d.reload(ctx)
		}
	}
}
