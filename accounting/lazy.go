package accounting

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"corral/internal/probe"
	"corral/rules/rctl"
)

var (
	errTurnedOff = errors.New("the daemon was started with --accounting never")
	errStopping  = errors.New("the daemon is stopping")
)

// lazyEngine is an Engine that may not be loaded yet, or at all: placement must work where the kernel
// refuses the accounting programs. Without one, every rule is refused, and so there is none.
type lazyEngine struct {
	options Options
	// ready is closed once settled is set.
	ready   chan struct{}
	once    sync.Once
	settled atomic.Pointer[loading]
}

// loading has an engine, or the cause of there being none.
type loading struct {
	engine *Engine
	cause  error
	// lateAt is zero unless the engine was loaded on demand.
	lateAt time.Time
}

func openEngine(options Options) loading {
	engine, err := Open(options)
	if err != nil {
		options.Log.Error("accounting cannot start; only placement will work", "error", err)
	}
	return loading{engine: engine, cause: err}
}

func newLazyEngine(options Options) *lazyEngine {
	options.KernelTypes = nil
	return &lazyEngine{options: options, ready: make(chan struct{})}
}

// settle calls open only the first time.
func (z *lazyEngine) settle(open func() loading) *loading {
	z.once.Do(func() {
		z.settled.Store(new(open()))
		close(z.ready)
	})
	return z.settled.Load()
}

// load returns the engine, or a refusal.
func (z *lazyEngine) load() (*Engine, error) {
	settled := z.settle(func() loading {
		opened := openEngine(z.options)
		if opened.engine != nil {
			// That pins it, and counts what runs.
			if err := opened.engine.SetRules(nil); err != nil {
				z.options.Log.Error("accounting has not started in full", "error", err)
			}
			opened.lateAt = time.Now()
		}
		return opened
	})
	if settled.engine == nil {
		return nil, rctl.Refuse(rctl.NotSupported, "accounting is not running: %v", settled.cause)
	}
	return settled.engine, nil
}

// present loads nothing, and may return nil.
func (z *lazyEngine) present() *Engine {
	if settled := z.settled.Load(); settled != nil {
		return settled.engine
	}
	return nil
}

func (z *lazyEngine) run(ctx context.Context) error {
	select {
	case <-ctx.Done():
	case <-z.ready:
		if e := z.present(); e != nil {
			return e.Run(ctx)
		}
		<-ctx.Done()
	}
	return nil
}

func (z *lazyEngine) close() {
	if e := z.settle(func() loading { return loading{cause: errStopping} }).engine; e != nil {
		e.Close()
	}
}

func (z *lazyEngine) features() []probe.Feature {
	f := probe.Feature{Name: "accounting"}
	switch settled := z.settled.Load(); {
	case settled == nil:
		f.Detail = "not loaded until a rule, a query or a scrape needs it"
	case errors.Is(settled.cause, errTurnedOff):
		f.Detail = "no usage is counted, as --accounting never asks"
	case settled.engine == nil:
		f.Degraded, f.Detail = true, "no usage is counted and no rctl rule can be added: "+settled.cause.Error()
		f.Remedy = "correct that and restart; `corral unload` ends any limits that an earlier daemon left"
	case settled.lateAt.IsZero():
		return settled.engine.Features()
	default:
		f.Detail = fmt.Sprintf("loaded at %s; what processes that had ended by then used is not counted", settled.lateAt.Format(time.DateTime))
		return append([]probe.Feature{f}, settled.engine.Features()...)
	}
	return []probe.Feature{f}
}

// The rest is database.Engine.

func (z *lazyEngine) Check(rule rctl.Rule) error {
	e, err := z.load()
	if err != nil {
		return err
	}
	return e.Check(rule)
}

func (z *lazyEngine) SetRules(rules []rctl.Rule) error {
	if len(rules) > 0 {
		_, _ = z.load()
	}
	if e := z.present(); e != nil {
		return e.SetRules(rules)
	}
	return nil
}

func (z *lazyEngine) AddProcessRule(rule rctl.Rule) error {
	e, err := z.load()
	if err != nil {
		return err
	}
	return e.AddProcessRule(rule)
}

func (z *lazyEngine) RemoveProcessRules(match func(rctl.Rule) bool) (int, error) {
	if e := z.present(); e != nil {
		return e.RemoveProcessRules(match)
	}
	return 0, nil
}

func (z *lazyEngine) Covering(subject rctl.Subject, resource rctl.Resource) []rctl.Rule {
	if e := z.present(); e != nil {
		return e.covering(subject, resource)
	}
	return nil
}
