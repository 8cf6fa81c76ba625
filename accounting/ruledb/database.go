// Package ruledb keeps the rctl rules of the files and those that were added, saves the added
// ones in the state file, and ends those that were added for a while.
package ruledb

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"corral/internal/probe"
	"corral/rules/rctl"
)

// Engine enforces the rules. Those of single processes are kept nowhere else.
type Engine interface {
	Check(rctl.Rule) error
	SetRules([]rctl.Rule) error
	AddProcessRule(rctl.Rule) error
	ProcessRules() ([]rctl.Rule, error)
	RemoveProcessRules(func(rctl.Rule) bool) (int, error)
	Covering(rctl.Subject, rctl.Resource) []rctl.Rule
}

// Outcome is the result of one change. A warning, which may have several lines, does not mean that it failed.
type Outcome struct {
	Error   string `json:"error,omitempty"`
	Warning string `json:"warning,omitempty"`
}

// Listed is a rule in force.
type Listed struct {
	Rule rctl.Rule `json:"rule"`
	// Source is file:line, or "" for a rule added with `rctl -a`.
	Source string `json:"source,omitempty"`
	// Until is when a rule added with --for ends.
	Until time.Time `json:"until,omitzero"`
}

// Database is safe for concurrent use.
type Database struct {
	engine   Engine
	stateDir string
	dryRun   bool
	log      *slog.Logger
	// wereAdded are the rules of the state file, as Open found it.
	wereAdded map[rctl.Rule]bool

	// Readers load these and never wait for a change.
	rules atomic.Pointer[list]
	// fromFiles also has those that an added rule overrides, or that were removed.
	fromFiles    atomic.Pointer[list]
	ends         atomic.Pointer[map[rctl.Rule]time.Time]
	stateDamage  atomic.Pointer[string]
	stateUnsaved atomic.Pointer[error]

	changing            sync.Mutex
	started, closed     bool
	fileProcessRules    []rctl.Rule
	saveRetry, endTimer *time.Timer
}

// Open reads the state file, and does not call the engine. A dry run saves nothing.
func Open(engine Engine, stateDir string, dryRun bool, log *slog.Logger) (*Database, error) {
	d := &Database{engine: engine, stateDir: stateDir, dryRun: dryRun, log: log, wereAdded: map[rctl.Rule]bool{}}
	saved, damage, err := readState(statePath(stateDir))
	if err != nil {
		return nil, err
	}
	if damage != "" {
		log.Error(damage)
		d.stateDamage.Store(&damage)
	}
	for _, e := range saved {
		d.wereAdded[e.rule] = true
	}
	d.rules.Store(new(list(nil).with(slices.DeleteFunc(saved, entry.hasEnded))))
	d.fromFiles.Store(new(list))
	d.ends.Store(new(map[rctl.Rule]time.Time))
	return d, nil
}

// Close waits for a change in progress. The timers do nothing after it.
func (d *Database) Close() {
	d.changing.Lock()
	defer d.changing.Unlock()
	d.closed = true
}

// Forget removes the state file.
func Forget(stateDir string) error { return writeState(statePath(stateDir), nil) }

// HadSaved reports whether the state file had any rule at Open.
func (d *Database) HadSaved() bool { return len(d.wereAdded) > 0 }

// WasSaved reports whether it had that one.
func (d *Database) WasSaved(rule rctl.Rule) bool { return d.wereAdded[rule] }

// List returns the rules in force, in FreeBSD's order. On an error it may lack those of processes.
func (d *Database) List() ([]Listed, error) {
	processRules, err := d.engine.ProcessRules()
	return d.rules.Load().listing(processRules), err
}

// ListOnly is List for the given rules alone. It never waits.
func (d *Database) ListOnly(rules []rctl.Rule) []Listed {
	var processRules []rctl.Rule
	wanted := map[rctl.Rule]bool{}
	for _, rule := range rules {
		if rule.Subject.Kind == rctl.Process && !wanted[rule] {
			processRules = append(processRules, rule)
		}
		wanted[rule] = true
	}
	return d.rules.Load().current().where(func(e entry) bool { return wanted[e.rule] }).listing(processRules)
}

// Dormant returns the added rules that cannot be enforced now.
func (d *Database) Dormant() []rctl.Rule {
	return d.rules.Load().where(func(e entry) bool { return e.dormant }).rules()
}

// Feature says whether the added rules are safe.
func (d *Database) Feature() probe.Feature {
	saved := probe.Feature{Name: "saved_rules", Degraded: true}
	dormant := d.Dormant()
	if err := d.stateUnsaved.Load(); err != nil {
		saved.Detail = "removed rules would return after a restart: " + (*err).Error()
		saved.Remedy = "make room in " + d.stateDir
	} else if damage := d.stateDamage.Load(); damage != nil {
		saved.Detail = *damage
		saved.Remedy = "add any missing rules again, and run `corral reload`"
	} else if len(dormant) > 0 {
		saved.Detail = "added rules such as " + dormant[0].String() + " cannot be enforced now"
		saved.Remedy = "see the log for the reason; reload to try again, or remove them with `rctl -r`"
	} else {
		saved.Degraded, saved.Detail = false, "rules added with `rctl -a` outlast a restart"
	}
	return saved
}
