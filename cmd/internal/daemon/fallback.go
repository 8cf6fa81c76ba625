package daemon

import (
	"context"
	"errors"
	"io/fs"
	"reflect"
	"slices"
	"time"

	"corral/internal/nss"
	"corral/internal/probe"
	"corral/rules/rctl"
	"corral/rules/source"
)

// Files that were refused for a cause outside them are tried again, ever more rarely.
const firstRetry, lastRetry = time.Second, 5 * time.Minute

// trouble is why the files on disk are not in force, and what is.
type trouble struct {
	cause source.Diagnostic
	// instead is "" if the daemon has had its files in force, and a reload was refused.
	instead string
}

func firstError(ds source.Diagnostics) source.Diagnostic {
	return ds[slices.IndexFunc(ds, func(d source.Diagnostic) bool { return d.Severity == source.Error })]
}

func (t *trouble) feature() probe.Feature {
	f := probe.Feature{
		Name: "configuration", Degraded: true, Detail: "the last reload was refused, so earlier files are in force: " + t.cause.String(),
		Remedy: "correct what `corral check` reports, and run `corral reload`",
	}
	if t.instead != "" {
		f.Detail = "the files are refused, so the daemon runs on " + t.instead + ": " + t.cause.String()
	}
	return f
}

// fallBack puts the best that there is in force, at a start on files that are refused.
func (d *daemon) fallBack(ctx context.Context, refused *Files, ds source.Diagnostics) error {
	ds.Sort()
	d.logDiagnostics(ds)
	for _, c := range d.candidates(refused) {
		var own source.Diagnostics
		if d.apply(c.files, &own); own.Has(source.Error) {
			d.Log.Warn("cannot start on "+c.name, "error", firstError(own).String())
			continue
		}
		t := &trouble{firstError(ds), c.name}
		d.trouble.Store(t)
		d.reloads.FellBack()
		d.Log.Error(t.feature().Detail, "remedy", t.feature().Remedy)
		d.scan(ctx)
		return nil
	}
	return refusal(ds)
}

type candidate struct {
	name  string
	files *Files
}

// candidates are the last good files, and then each pairing of what is left for placement and for
// limits. No file is ever used in part: the line in error may be the one that spares somebody.
func (d *daemon) candidates(refused *Files) (all []candidate) {
	var placements, limits []candidate
	add := func(name string, files *Files) {
		if !files.placementIsBad {
			placements = append(placements, candidate{name + " cgrules.conf and cgconfig.conf", files})
		}
		if !files.limitsAreBad {
			limits = append(limits, candidate{name + " rctl.conf", files})
		}
	}
	add("the present", refused)
	var ds source.Diagnostics
	if kept, saved, err := loadLastGood(d.LastGood, nss.NewHost(d.accounts), &ds); err == nil {
		if !ds.Has(source.Error) {
			all = append(all, candidate{"the last good configuration, of " + saved.Format(time.DateTime), kept})
		}
		add("the last good", kept)
	} else if !errors.Is(err, fs.ErrNotExist) {
		d.Log.Error("cannot read the last good configuration", "error", err)
	}
	none := func(rules []rctl.FileRule) *Files {
		return onlyLimits(rules, nss.NewHost(d.accounts))
	}
	if inherited := d.limits.Inherited(); len(inherited) > 0 {
		limits = append(limits, candidate{"the limits that the previous daemon left", none(inherited)})
	}
	for _, p := range append(placements, candidate{"no placement rules", none(nil)}) {
		for _, l := range append(slices.Clone(limits), candidate{"no limits from a file", none(nil)}) {
			if p.files != l.files {
				paired := *p.files
				paired.Parsed, paired.Texts.Limits = l.files.Parsed, l.files.Texts.Limits
				all = append(all, candidate{p.name + ", and " + l.name, &paired})
			}
		}
	}
	return all
}

// retryRefused is for a directory server or a disk that comes up after the daemon. Files that have
// changed since wait for a reload, since their editor may not be done.
func (d *daemon) retryRefused(ctx context.Context, refused Texts) {
	for delay := firstRetry; d.reloads.IsOnFallback(); delay = min(2*delay, lastRetry) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(delay):
		}
		var ds source.Diagnostics
		if files := d.read(&ds); !ds.Has(source.Error) && reflect.DeepEqual(files.Texts, refused) && d.reloads.IsOnFallback() {
			d.reload(ctx)
		}
	}
}

func (d *daemon) keepAsLastGood() {
	if d.LastGood == "" || d.DryRun {
		return
	}
	if err := d.files.Load().saveLastGood(d.LastGood); err != nil {
		d.Log.Error("cannot keep the configuration as the last good one", "error", err)
	}
}
