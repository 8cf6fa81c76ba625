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
	// StateDir tells this daemon's limits from another's.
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
	// applied fires after each Apply.
	applied proc.Nudge
	// repairs counts the changes that were made to undo drift.
	repairs atomic.Uint64

	// mu is never held across an account lookup.
	mu        sync.Mutex
	layout    *layout
	changes   []string
	templates *templateGroups
	limits    *limitTable
	// staged lasts until Commit, which has the ceilings of heldBack to lower.
	staged   bool
	heldBack []*node
}

// NewManager returns a Manager with an empty configuration. It touches nothing.
func NewManager(options Options) *Manager {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	options.Root = path.Join("/", options.Root)
	if options.StateDir != "" {
		options.StateDir, _ = filepath.Abs(options.StateDir)
	}
	m := &Manager{
		options: options, applied: proc.NewNudge(), layout: newLayout(&cgconfig.Config{}, options.Root),
		templates: newTemplateGroups(options.Log), limits: &limitTable{stateDir: options.StateDir, limited: map[cgroupfs.Place]bool{}},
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
	return m.layout.root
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
	owners := resolveOwners(config, &ds)
	if ds.Has(source.Error) {
		return ds
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(newLayout(config, m.options.Root))
	tx.diagnostics, tx.holding = ds, holdAll
	instances := m.build(tx, owners)
	if !staged && !tx.failed() {
		lowerHeldBack(tx, holdNone)
	}
	if tx.failed() {
		tx.rollBack()
		return tx.findings()
	}
	m.mounts.Store(&tx.mounts)
	m.layout, m.changes = tx.layout, tx.changes
	m.templates.instances = instances
	m.staged, m.heldBack = staged, tx.heldBack
	if !m.options.DryRun {
		m.limits.adopt(tx.mounts)
	}
	m.applied.Send()
	return tx.findings()
}

// Assume lets Prepare work from a configuration without building it.
func (m *Manager) Assume(config *cgconfig.Config) source.Diagnostics {
	var ds source.Diagnostics
	owners := resolveOwners(config, &ds)
	l := newLayout(config, m.options.Root)
	if l.fill(m.Mounts(), owners, &ds); !ds.Has(source.Error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.layout = l
	}
	return ds
}

func (m *Manager) build(tx *transaction, owners map[*cgconfig.Group]*cgconfig.Owners) (instances instanceTable) {
	if mountAll(tx); tx.failed() {
		return instances
	}
	if tx.layout.fill(tx.mounts, owners, &tx.diagnostics); tx.failed() {
		return instances
	}
	if startScopes(tx); tx.failed() {
		return instances
	}
	instances, others := m.templates.survey(tx, m.layout)
	nodes := slices.Concat(slices.Collect(maps.Values(tx.layout.groups)), others)
	sortNodes(nodes)
	if converge(tx, nodes); tx.failed() {
		return instances
	}
	if tryTemplates(tx); tx.failed() {
		return instances
	}
	if lowerHeldBack(tx, holdCertain); tx.failed() {
		return instances
	}
	for _, n := range slices.Backward(nodes) {
		if n.retired && n.record.Created && n.mount.IsEmpty(n.cgroup) && n.cgroup != tx.layout.root {
			_ = tx.do("remove "+n.mount.Path(n.cgroup), func() error { return n.mount.RemoveIfEmpty(n.cgroup) }, nil)
		}
	}
	return instances
}

// Commit lowers the ceilings that a staged Apply held back.
func (m *Manager) Commit() source.Diagnostics {
	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(m.layout)
	tx.heldBack, m.heldBack, m.staged = m.heldBack, nil, false
	lowerHeldBack(tx, holdNone)
	m.changes = slices.Concat(m.changes, tx.changes)
	return tx.findings()
}

// Stop moves the processes of the configuration's groups to the root, removes those groups and
// unmounts its mount points. It kills no process of anyone's, and goes on after an error.
func (m *Manager) Stop(config *cgconfig.Config) source.Diagnostics {
	m.mu.Lock()
	defer m.mu.Unlock()
	tx := m.begin(newLayout(config, m.options.Root))
	tearDown(tx)
	m.changes = tx.changes
	return tx.findings()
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
	return m.templates.prepare(m.begin(m.layout), mount, controllers, pattern, expanded, uid)
}

// SetLimits replaces the limits on a cgroup, all or nothing; Limits{} releases it. Each file gets the
// tighter of the limit and what the configuration or anyone else has set. The cgroup is a full
// path, whatever the root, and must exist in the hierarchy of each limited controller.
//
// Limits outlive the daemon. Those that the next one does not renew soon after Run are released.
func (m *Manager) SetLimits(cgroup string, ceilings Limits) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.limits.set(m.begin(m.layout), cgroup, ceilings)
}

func (m *Manager) begin(l *layout) *transaction {
	tx := &transaction{
		layout: l, mounts: m.Mounts(), dry: m.options.DryRun, additive: m.options.Additive,
		made: map[cgroupfs.Place]bool{}, enabled: map[cgroupfs.Place][]string{}, widened: map[cgroupfs.Place]bool{},
	}
	if m.staged {
		tx.holding = holdAll
	}
	return tx
}
