package accounting

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"corral/accounting/internal/database"
	"corral/internal/probe"
	"corral/rules/rctl"
	"corral/rules/source"
)

// Mode says when a Service counts usage.
type Mode string

// The values of --accounting. The zero value is Auto, which waits for a rule or a query.
const (
	Auto   Mode = "auto"
	Always Mode = "always"
	Never  Mode = "never"
)

// ServiceOptions configures a Service.
type ServiceOptions struct {
	Engine Options
	Mode   Mode
	// StateDir holds the file of added rules.
	StateDir string
	// ExpectsRules has Auto load the Engine in OpenService, and not at the first rule.
	ExpectsRules bool
}

type (
	// Outcome is the Error and the Warning of one change. A warning does not mean that it failed.
	Outcome = database.Outcome
	// Listed is a Rule in force, with its Source as file:line and the time Until which it lasts.
	Listed = database.Listed
)

// Service is rctl as the daemon runs it: the rules of files and those that were added, over an Engine
// that is loaded when it is needed. If that cannot be loaded, rules are refused and the rest
// answers as if nothing ran. It is safe for concurrent use.
type Service struct {
	engine *lazyEngine
	rules  *database.Database
}

// OpenService takes over the kernel's state and reads the state file. Call Apply next, even with no rules.
func OpenService(options ServiceOptions) (*Service, error) {
	engine := options.Engine
	engine.Log = cmp.Or(engine.Log, slog.Default())
	s := &Service{engine: newLazyEngine(engine)}
	var err error
	if s.rules, err = database.Open(s.engine, options.StateDir, engine.DryRun, engine.Log); err != nil {
		return nil, err
	}
	switch wasLeft := isPinned(engine.PinDir); {
	case options.Mode == Never:
		if s.engine.settle(func() loading { return loading{cause: errTurnedOff} }); wasLeft && !engine.DryRun {
			if err := Unload(engine.PinDir); err != nil {
				return nil, err
			}
		}
	case options.Mode == Always, options.ExpectsRules, s.rules.HadSaved(), wasLeft:
		s.engine.settle(func() loading { return openEngine(engine) })
	}
	return s, nil
}

// UnloadService is Unload, and also forgets the added rules. No Service may be open.
func UnloadService(stateDir, pinDir string) error {
	return errors.Join(Unload(pinDir), database.Forget(stateDir))
}

// CountRunning does the slow part of the first Apply, and may run beside other work.
func (s *Service) CountRunning() {
	if e := s.engine.present(); e != nil {
		e.CountRunning()
	}
}

// Run enforces the rules until ctx ends.
func (s *Service) Run(ctx context.Context) error { return s.engine.run(ctx) }

// Close leaves the pins and the state file for the next daemon.
func (s *Service) Close() { s.rules.Close(s.engine.close) }

// Features says what this kernel can enforce, and whether the added rules are safe.
func (s *Service) Features() []probe.Feature { return append(s.engine.features(), s.rules.Feature()) }

// Check reports the files' rules that this kernel cannot enforce. It changes nothing.
func (s *Service) Check(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	s.rules.Check(fromFiles, ds)
}

// Foresee returns what would keep the files' rules from going into force together, or else the budgets
// that are over the amount of a new rule already. It changes nothing.
func (s *Service) Foresee(fromFiles []rctl.FileRule) (over []Applied, err error) {
	rules := s.rules.Foresee(fromFiles)
	if e := s.engine.present(); e != nil {
		return e.foresee(rules)
	}
	return nil, nil
}

// Apply makes the files' rules what they now say, and keeps the added ones. On an error the
// rules stay as they were.
func (s *Service) Apply(fromFiles []rctl.FileRule) error { return s.rules.Apply(fromFiles) }

// Inherited returns the rules that the previous daemon had from its files, as far as the kernel knows.
// After the first Apply there are none.
func (s *Service) Inherited() []rctl.Rule {
	if e := s.engine.present(); e != nil {
		return slices.DeleteFunc(e.inherited(), s.rules.WasSaved)
	}
	return nil
}

// Add puts rules in force until a time, or with the zero time for good. One that fails does not stop the others.
func (s *Service) Add(rules []rctl.Rule, until time.Time) []Outcome { return s.rules.Add(rules, until) }

// Remove ends the rules that match each filter.
func (s *Service) Remove(filters []rctl.Filter) ([]Outcome, error) { return s.rules.Remove(filters) }

// List returns the rules in force, in FreeBSD's order. On an error it may lack those of processes.
func (s *Service) List() (_ []Listed, err error) {
	var processRules []rctl.Rule
	if e := s.engine.present(); e != nil {
		processRules, err = e.ProcessRules()
	}
	return s.rules.List(processRules), err
}

// ListOnly is List for the given rules alone. It never waits.
func (s *Service) ListOnly(rules []rctl.Rule) []Listed { return s.rules.ListOnly(rules) }

// EndOf returns when a rule in force ends, or the zero time.
func (s *Service) EndOf(rule rctl.Rule) time.Time { return s.rules.EndOf(rule) }
