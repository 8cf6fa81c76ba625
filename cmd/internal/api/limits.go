package api

import (
	"context"
	"os"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"corral/accounting"
	"corral/accounting/action"
	"corral/cmd/internal/api/terminals"
	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/metrics"
	"corral/rules/rctl"
	"corral/rules/source"
)

// LimitSettings are the flags of `corral run` that only this package reads. The zero value is usable.
type LimitSettings struct {
	Accounting        accounting.Mode
	TellUsers         bool
	DevctlHook        string
	DevctlHookTimeout time.Duration
	// MaxSubjects bounds the series of the metrics; 0 means metrics.DefaultMaxSubjects.
	MaxSubjects int
}

// LimitOptions configures Limits.
type LimitOptions struct {
	LimitSettings
	// Engine's Log is required, and its OnMatch is set by Open.
	Engine   accounting.Options
	StateDir string
	Bus      *eventlog.Bus
	Accounts *nss.Cache
	// ExpectsRules has accounting loaded beside the rest of the start, and not after it.
	ExpectsRules bool
}

// Limits is the service, with those who ask it and those who are told of its matches.
type Limits struct {
	*accounting.Service
	options LimitOptions
	ruleLog *action.Log
	hook    *action.Hook
	queries queries
	// board is nil unless users are told.
	board *terminals.Board
}

// OpenLimits takes over the kernel's state and reads the state file. Call Apply next, even with no rules.
func OpenLimits(options LimitOptions) (*Limits, error) {
	l := &Limits{options: options, ruleLog: action.NewLog(os.Stderr), queries: queries{all: rate.NewLimiter(20, 40), turns: map[uint32]*turn{}}}
	var err error
	l.ruleLog.UserName = l.userName
	if options.TellUsers {
		l.board = terminals.NewBoard()
	}

	if options.DevctlHook != "" {
		if l.hook, err = action.NewHook(options.DevctlHook, options.DevctlHookTimeout, options.Engine.Log); err != nil {
			return nil, err
		}
	}
	options.Engine.OnMatch, l.options.Engine.KernelTypes = l.report, nil
	l.Service, err = accounting.OpenService(accounting.ServiceOptions{
		Engine: options.Engine, Mode: options.Accounting, StateDir: options.StateDir, ExpectsRules: options.ExpectsRules,
	})
	if err != nil {
		return nil, err
	}
	return l, nil
}

// Run enforces the rules until ctx ends.
func (l *Limits) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var reporters sync.WaitGroup
	defer reporters.Wait()
	defer stop()
	reporters.Go(func() { l.ruleLog.Run(ctx) })
	if l.board != nil {
		reporters.Go(func() { l.board.Run(ctx) })
	}
	if l.hook != nil {
		reporters.Go(func() { l.hook.Run(ctx) })
	}
	return l.Service.Run(ctx)
}

// Metrics exports usage, limits and matches.
func (l *Limits) Metrics() prometheus.Gatherer {
	return metrics.NewLimits(l.Snapshot, nss.System{}.UserName, l.hook, l.options.MaxSubjects)
}

// Preview reports what would keep the files' rules from going into force together, and warns of
// each that is below present use. It changes nothing.
func (l *Limits) Preview(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	over, err := l.Foresee(fromFiles)
	if err != nil {
		ds.Errorf(inKernel, "%v", err)
	}
	positions := map[rctl.Rule]source.Position{}
	for _, r := range fromFiles {
		positions[r.Rule] = r.Position
	}
	for _, a := range over {
		if at, inFile := positions[a.Rule]; inFile {
			ds.Warnf(at, "%s is below present use: %s has %s", a.Rule.Format(a.Rule.Subject.Identifier(), true), a.Holder, describeAmount(a.Rule.Resource, uint64(a.Usage)))
		}
	}
}

var inKernel = source.Position{File: "kernel"}

// InheritedFile returns the inherited rules as if a file had them.
func (l *Limits) InheritedFile() (fromFiles []rctl.FileRule) {
	for _, rule := range l.Inherited() {
		fromFiles = append(fromFiles, rctl.FileRule{Rule: rule, Position: inKernel, Text: rule.String()})
	}
	return fromFiles
}

// Count returns how many rules are in force, those of single processes included.
func (l *Limits) Count() int {
	listed, _ := l.List()
	return len(listed)
}
