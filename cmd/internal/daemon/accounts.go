package daemon

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"corral/internal/nss"
	"corral/rules/rctl"
	"corral/rules/source"
)

const (
	// accountsInterval is how soon a change of a symlink is noticed.
	accountsInterval = time.Minute
	// awaitInterval is how soon a user is whom a rule waits for, and how soon a directory's answers are saved.
	awaitInterval = 5 * time.Second
)

func (d *daemon) followAccounts(ctx context.Context) {
	due := time.NewTimer(accountsInterval)
	defer due.Stop()
	soon := time.NewTicker(awaitInterval)
	defer soon.Stop()
	// Tools such as useradd write several files in a row.
	var edited atomic.Bool
	var refreshed time.Time
	if err := nss.Watch(ctx, func() { edited.Store(true); due.Reset(50 * time.Millisecond) }); err != nil {
		d.Log.Warn("cannot watch /etc; new local accounts are noticed only as a directory server's are", "error", err)
	}
	// Something may have changed before the watch began.
	for due.Reset(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-due.C:
			due.Reset(accountsInterval)
			changed := false
			if edited.Swap(false) || time.Since(refreshed) >= d.accounts.RefreshInterval()-time.Second {
				refreshed, changed = time.Now(), d.accounts.Refresh()
			}
			d.rebind(ctx, changed || d.accountsChanged.Swap(false))
			d.bindAwaited()
		case <-soon.C:
			if len(d.files.Load().Awaiting) > 0 && d.accounts.RefreshUnknownUsers() {
				d.rebind(ctx, true)
				d.bindAwaited()
			}
			d.saveAccounts()
		}
	}
}

// rebind installs the rules again if their names have come to mean something else.
func (d *daemon) rebind(ctx context.Context, accountsChanged bool) {
	d.changing.Lock()
	defer d.changing.Unlock()
	files := *d.files.Load()
	var ds source.Diagnostics
	bound := files.Rules.Bind(nss.NewHost(d.accounts), &ds)
	if !accountsChanged && bound.Equal(files.Bound) || ds.Has(source.Error) {
		d.units.Refresh()
		return
	}
	files.Bound = bound
	if err := d.install(&files, &ds); err != nil {
		d.Log.Error("cannot apply a change of accounts", "error", err)
		return
	}
	d.files.Store(&files)
	d.Log.Info("accounts or paths that the rules name have changed; classifying again")
	d.scan(ctx)
}

// bindAwaited puts in force the rules of rctl.conf whose users have appeared.
func (d *daemon) bindAwaited() {
	d.changing.Lock()
	defer d.changing.Unlock()
	files := *d.files.Load()
	if len(files.Awaiting) == 0 {
		return
	}
	awaited := map[source.Position]bool{}
	for _, r := range files.Awaiting {
		awaited[r.Position] = true
	}
	var ds source.Diagnostics
	now := rctl.ParseFiles(files.Texts.Limits, nss.NewHost(d.accounts), &ds)
	late := slices.DeleteFunc(now.Limits, func(r rctl.FileRule) bool { return !awaited[r.Position] })
	if len(late) == 0 || ds.Has(source.Error) {
		return
	}
	if err := d.limits.Rules.ApplyLate(late); err != nil {
		d.Log.Error("cannot apply the rules of a user who has appeared", "error", err)
		return
	}
	files.Limits = slices.Concat(files.Limits, late)
	files.Awaiting = slices.DeleteFunc(now.Awaiting, func(r rctl.FileRule) bool { return !awaited[r.Position] })
	d.files.Store(&files)
	d.Log.Info("users that rctl.conf names have appeared", "rules", len(late))
}

func (d *daemon) saveAccounts() {
	if err := d.accounts.Save(d.StateDir); err != nil {
		d.Log.Warn("cannot save the directory's accounts for a restart during an outage", "error", err)
	}
}
