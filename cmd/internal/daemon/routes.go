package daemon

import (
	"context"
	"os"
	"slices"
	"time"

	"corral/accounting/freezer"
	"corral/accounting/history"
	"corral/accounting/plan"
	"corral/accounting/ruledb"
	"corral/cmd/internal/api"
	"corral/internal/control"
	"corral/internal/probe"
	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/rules/source"
)

// The daemon's own requests.
const (
	StatusRoute control.Route[struct{}, Status]             = "status"
	ReloadRoute control.Route[struct{}, source.Diagnostics] = "reload"
	DryRunRoute control.Route[struct{}, DryRunResult]       = "reload.rehearse"
)

// Status is the output of `corral status --json`.
type Status struct {
	Version     string          `json:"version"`
	PID         int             `json:"pid"`
	Started     time.Time       `json:"started"`
	DryRun      bool            `json:"dry_run"`
	Files       Paths           `json:"files"`
	OnlyUnder   string          `json:"only_under,omitempty"`
	CgroupRoot  string          `json:"cgroup_root"`
	Leave       matcher.Leave   `json:"leave"`
	PinDir      string          `json:"pin_dir"`
	Hierarchies cgroupfs.Mounts `json:"hierarchies"`
	Rules       int             `json:"rules"`
	Limits      int             `json:"limits"`
	// Fallback is what the daemon started on, if its files have been refused ever since.
	Fallback   string          `json:"fallback,omitempty"`
	Execs      uint64          `json:"execs"`
	Wakeups    uint64          `json:"wakeups"`
	Placements uint64          `json:"placements"`
	Failures   uint64          `json:"failures"`
	Lost       uint64          `json:"lost"`
	Features   []probe.Feature `json:"features"`
	Held       []freezer.Held  `json:"held,omitempty"`
	// Pending names the files that have edits which are not loaded.
	Pending []string `json:"pending,omitempty"`
	// Unbound and Overrides are shown only to root.
	Unbound   []plan.Unbound    `json:"unbound,omitempty"`
	Overrides []ruledb.Override `json:"overrides,omitempty"`
	// Clean means that there is none of those three, and that no feature is degraded.
	Clean bool `json:"clean"`
}

func (d *daemon) routes(ctx context.Context) *control.Server {
	server := &control.Server{}
	StatusRoute.Handle(server, func(peer control.Peer, _ struct{}) (Status, error) { return d.status(peer) })
	ReloadRoute.Handle(server, func(peer control.Peer, _ struct{}) (source.Diagnostics, error) {
		if !peer.IsRoot() {
			return nil, control.ErrNotRoot
		}
		return d.reload(ctx), nil
	})
	DryRunRoute.Handle(server, func(peer control.Peer, _ struct{}) (DryRunResult, error) {
		if !peer.IsRoot() {
			return DryRunResult{}, control.ErrNotRoot
		}
		return d.dryRunReload(), nil
	})
	d.bus.Routes(server)
	d.explainRoutes(server)
	d.toolRoutes(ctx, server)
	api.LimitRoutes(server, d.limits, d.units, func() { d.placeAgain(ctx) }, d.doubtNames)
	api.HistoryRoutes(server, d.limits, history.PathFor(d.StateDir))
	api.PodRoutes(server, d.limits)
	d.placement.Routes(server)
	return server
}

func (d *daemon) status(peer control.Peer) (Status, error) {
	stats, err := d.classifier.Stats()
	limits, _ := d.limits.Rules.List()
	var fallback string
	if t := d.trouble.Load(); t != nil {
		fallback = t.instead
	}
	var pending []string
	for file, is := range d.pending() {
		if is {
			pending = append(pending, file)
		}
	}
	slices.Sort(pending)
	unbound, overrides, features := d.unbound(), d.limits.Rules.Overrides(), d.features()
	clean := len(pending)+len(unbound)+len(overrides) == 0 && !slices.ContainsFunc(features, func(f probe.Feature) bool { return f.Degraded })
	if !peer.IsRoot() {
		unbound, overrides = nil, nil
	}
	return Status{
		Limits: len(limits), Fallback: fallback, Pending: pending, Unbound: unbound, Overrides: overrides, Clean: clean,
		Version: d.Version, PID: os.Getpid(), Started: d.started, DryRun: d.DryRun, Files: d.paths(d.files.Load().cgred),
		OnlyUnder: d.OnlyUnder, CgroupRoot: d.tree.Root(), Leave: d.Leave, PinDir: d.PinDir, Hierarchies: d.tree.Mounts(),
		Rules: len(d.files.Load().Rules), Execs: sum(stats.Execs), Wakeups: stats.Wakeups, Placements: sum(stats.Placements),
		Failures: sum(stats.Failures), Lost: sum(stats.Lost), Features: features, Held: api.HeldFor(peer, d.limits),
	}, err
}

func (d *daemon) features() []probe.Feature {
	if !d.ready.Load() {
		return nil
	}
	features := slices.Concat(d.classifier.Features(), d.units.Features(), d.limits.Features())
	if t := d.trouble.Load(); t != nil {
		features = append(features, t.feature())
	}
	return features
}

func sum(counts map[string]uint64) (total uint64) {
	for _, count := range counts {
		total += count
	}
	return total
}
