// Package hierarchy builds the cgroup tree that cgconfig.conf describes, and keeps it that way.
package hierarchy

import (
	"cmp"
	"log/slog"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// Options configure a Manager.
type Options struct {
	// Root is the cgroup that every group and destination is relative to.
	Root string
	// StateDir tells this daemon's caps from another's.
	StateDir string
	// DryRun changes nothing.
	DryRun bool
	// Additive only makes groups and writes settings, as libcgroup's tools do: it keeps no
	// record, and resets and removes nothing.
	Additive bool
	Log      *slog.Logger
}

// Manager keeps the cgroup tree as the configuration describes it. It is safe for concurrent use.
type Manager struct {
	options Options
	mounts  atomic.Pointer[cgroupfs.Mounts]
	// Applied fires after each Apply.
	Applied proc.Nudge
	// repairs counts the changes that were made to undo drift.
	repairs atomic.Uint64

	// mu is never held across an account lookup.
	mu        sync.Mutex
	layout    *Layout
	changes   []string
	Templates *templateGroups
	caps      *capTable
	// staged lasts until Commit, which has the ceilings of heldBack to lower.
	staged   bool
	heldBack []*Node
}

// NewManager returns a Manager with an empty configuration. It touches nothing.
func NewManager(options Options) *Manager {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	options.Root = path.Join("/", options.Root)
	if options.StateDir != "" {
		options.StateDir, _ = filepath.Abs(options.StateDir)
	}
	m := &Manager{
		options: options, Applied: proc.NewNudge(), layout: newLayout(&cgconfig.Config{}, options.Root),
		Templates: newTemplateGroups(options.Log), caps: &capTable{stateDir: options.StateDir, capped: map[cgroupfs.Place]bool{}},
	}
	// Apply reports a failure to list them.
	mounts, _ := cgroupfs.Detect()
	m.mounts.Store(&mounts)
	return m
}

// Mounts returns the hierarchies as of the last Apply.
func (m *Manager) Mounts() cgroupfs.Mounts { return *m.mounts.Load() }

// Root returns the cgroup that destinations are relative to: the option, or the default scope.
func (m *Manager) Root() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.layout.Root
}

// Changes describes what the last Apply or Stop did, or in a dry run would do, a change a line.
func (m *Manager) Changes() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.changes
}

// Apply makes the tree match the configuration. After an error it has undone its changes, and
// the previous configuration stays in force.
func (m *Manager) Apply(config *cgconfig.Config) source.Diagnostics {
	return m.applyConfig(config, false)
}

// Stage is Apply, but for the ceilings that it would lower on running processes. They wait for
// Commit, so that another Apply can still undo it all.
func (m *Manager) Stage(config *cgconfig.Config) source.Diagnostics {
	return m.applyConfig(config, true)
}

func (m *Manager) applyConfig(config *cgconfig.Config, staged bool) source.Diagnostics {
	var ds source.Diagnostics
	owners := ResolveOwners(config, &ds)
	if ds.Has(source.Error) {
		return ds
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(newLayout(config, m.options.Root))
	tx.Diagnostics, tx.Holding = ds, HoldAll
	instances := m.build(tx, owners)
	if !staged && !tx.Failed() {
		LowerHeldBack(tx, HoldNone)
	}
	if tx.Failed() {
		tx.RollBack()
		return tx.Findings()
	}
	m.mounts.Store(&tx.Mounts)
	m.layout, m.changes = tx.Layout, tx.Changes
	m.Templates.instances = instances
	m.staged, m.heldBack = staged, tx.HeldBack
	if !m.options.DryRun {
		m.caps.Adopt(tx.Mounts)
	}
	m.Applied.Send()
	return tx.Findings()
}

// Assume lets Prepare work from a configuration without building it.
func (m *Manager) Assume(config *cgconfig.Config) source.Diagnostics {
	var ds source.Diagnostics
	owners := ResolveOwners(config, &ds)
	l := newLayout(config, m.options.Root)
	if l.Fill(m.Mounts(), owners, &ds); !ds.Has(source.Error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.layout = l
	}
	return ds
}

func (m *Manager) build(tx *Transaction, owners map[*cgconfig.Group]*cgconfig.Owners) (instances InstanceTable) {
	if MountAll(tx); tx.Failed() {
		return instances
	}
	if tx.Layout.Fill(tx.Mounts, owners, &tx.Diagnostics); tx.Failed() {
		return instances
	}
	if startScopes(tx); tx.Failed() {
		return instances
	}
	instances, others := m.Templates.Survey(tx, m.layout)
	nodes := slices.Concat(slices.Collect(maps.Values(tx.Layout.Groups)), others)
	SortNodes(nodes)
	if Converge(tx, nodes); tx.Failed() {
		return instances
	}
	if tryTemplates(tx); tx.Failed() {
		return instances
	}
	if LowerHeldBack(tx, HoldCertain); tx.Failed() {
		return instances
	}
	for _, n := range slices.Backward(nodes) {
		if n.Retired && n.Record.Created && n.Mount.IsEmpty(n.Cgroup) && n.Cgroup != tx.Layout.Root {
			_ = tx.Do("remove "+n.Mount.Path(n.Cgroup), func() error { return n.Mount.RemoveIfEmpty(n.Cgroup) }, nil)
		}
	}
	return instances
}

// Commit lowers the ceilings that a staged Apply held back.
func (m *Manager) Commit() source.Diagnostics {
	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(m.layout)
	tx.HeldBack, m.heldBack, m.staged = m.heldBack, nil, false
	LowerHeldBack(tx, HoldNone)
	m.changes = slices.Concat(m.changes, tx.Changes)
	return tx.Findings()
}

// Stop moves the processes of the configuration's groups to the root, removes those groups and
// unmounts its mount points. It kills no process of anyone's, and goes on after an error.
func (m *Manager) Stop(config *cgconfig.Config) source.Diagnostics {
	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(newLayout(config, m.options.Root))
	tearDown(tx)
	m.changes = tx.Changes
	return tx.Findings()
}

// Prepare makes a rule's destination ready for a process of that uid, and returns the cgroup to
// move it to. pattern is the destination as written and expanded has its placeholders filled in,
// level for level, neither with outer slashes.
//
// The cgroup lies beneath the root. It is a leaf beneath the destination if v2 allows no process
// there, and a shared group if the user has too many. Call Prepare again when a move fails.
func (m *Manager) Prepare(mount *cgroupfs.Mount, controllers []string, pattern, expanded string, uid uint32) (cgroup string, created bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.Templates.Prepare(m.begin(m.layout), mount, controllers, pattern, expanded, uid)
}

// Tighten replaces the caps on a cgroup, all or nothing; Caps{} releases it. Each file gets the
// tighter of the cap and what the configuration or anyone else has set. The cgroup is a full
// path, whatever the root, and must exist in the hierarchy of each capped controller.
//
// Caps outlive the daemon. Those that the next one does not renew soon after Run are released.
func (m *Manager) Tighten(cgroup string, caps Caps) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.caps.Tighten(m.begin(m.layout), cgroup, caps)
}

func (m *Manager) begin(l *Layout) *Transaction {
	tx := &Transaction{
		Layout: l, Mounts: m.Mounts(), Dry: m.options.DryRun, Additive: m.options.Additive,
		Made: map[cgroupfs.Place]bool{}, enabled: map[cgroupfs.Place][]string{}, Widened: map[cgroupfs.Place]bool{},
	}
	if m.staged {
		tx.Holding = HoldAll
	}
	return tx
}
