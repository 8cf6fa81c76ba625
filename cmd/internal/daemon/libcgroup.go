package daemon

import (
	"cmp"
	"context"
	"os"
	"slices"

	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/loader/hierarchy"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// The requests of libcgroup's tools, which would otherwise work against the daemon.
const (
	// ReloadTreeRoute reads cgconfig.conf again, and nothing else, if the path is part of it.
	ReloadTreeRoute control.Route[string, TreeReload]             = "reload.tree"
	DeclaredRoute   control.Route[Cgroup, *hierarchy.Declaration] = "declared"
)

// TreeReload is the answer of ReloadTreeRoute.
type TreeReload struct {
	Reloaded    bool               `json:"reloaded"`
	Diagnostics source.Diagnostics `json:"diagnostics"`
}

// Cgroup names one, in the hierarchy with that id.
type Cgroup struct {
	Hierarchy int    `json:"hierarchy"`
	Path      string `json:"path"`
}

func (d *daemon) toolRoutes(ctx context.Context, server *control.Server) {
	ReloadTreeRoute.Handle(server, func(peer control.Peer, path string) (TreeReload, error) {
		if !peer.IsRoot() {
			return TreeReload{}, control.ErrNotRoot
		}
		return d.reloadTree(ctx, path), nil
	})
	DeclaredRoute.Handle(server, func(_ control.Peer, cgroup Cgroup) (*hierarchy.Declaration, error) {
		return d.tree.Declared(cgroup.Hierarchy, cgroup.Path), nil
	})
}

func (d *daemon) reloadTree(ctx context.Context, path string) TreeReload {
	d.changing.Lock()
	defer d.changing.Unlock()
	var ds source.Diagnostics
	files := d.files.Load().withTree(source.Load(d.Paths.Config, cgconfig.DefaultPaths, &ds), &ds)
	loaded, _ := os.Stat(path)
	isLoaded := func(file source.File) bool {
		own, _ := os.Stat(file.Path)
		return os.SameFile(own, loaded)
	}
	if d.DryRun || !slices.ContainsFunc(files.Texts.Config, isLoaded) {
		return TreeReload{}
	}
	// A directory is loaded file by file.
	if slices.Equal(files.Texts.Config, d.files.Load().Texts.Config) {
		return TreeReload{Reloaded: true}
	}
	if files.Lint(IsUnified(), &ds); !ds.Has(source.Error) {
		d.applyWith(files, &ds, func() error { return nil })
	}
	if d.logDiagnostics(ds); !ds.Has(source.Error) {
		if !d.reloads.IsOnFallback() {
			d.keepAsLastGood()
		}
		d.scan(ctx)
		d.Log.Info("reloaded the cgroup tree, for cgconfigparser")
	}
	return TreeReload{true, ds}
}

// paths are those of the flags, or else of libcgroup's service.
func (d *daemon) paths(cgred cgredSettings) Paths {
	paths := d.Paths
	paths.Rules = cmp.Or(paths.Rules, cgred.rulesFile)
	return paths
}

// followCgredDefaults does the rest of what the files of libcgroup's service ask for.
func (d *daemon) followCgredDefaults() {
	if !d.ReadsCgredDefaults || d.DryRun || d.OnlyUnder != "" {
		return
	}
	cgred := d.files.Load().cgred
	if err := d.LogSettings.Adjust(cgred.debug, cgred.logFile); err != nil {
		d.Log.Warn("cannot open the log file of cgred", "error", err)
	}
	owner, err := api.ResolveSocketOwner(cgred.socketUser, cgred.socketGroup)
	if err != nil {
		d.Log.Warn("libcgroup's socket stays root's", "error", err)
	}
	d.placement.GiveCgred(owner)
}
