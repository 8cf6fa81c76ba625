// Package loader runs the kernel's classifier and makes the moves that it decides on.
package loader

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"sync"

	"corral/internal/pins"
	"corral/internal/probe"
	"corral/loader/matcher"
	"corral/loader/mover"
)

// Classifier places processes by rule. Open it, Install rules, then Scan.
type Classifier struct {
	options  Options
	features []probe.Feature

	kernel        *matcher.Objects
	reports       *matcher.Reporter
	mover         *mover.Mover
	scanner       *Scanner
	displacements *Watcher
	admitter      *Admitter

	installing sync.Mutex
	cancel     context.CancelFunc
	workers    sync.WaitGroup
}

// Open loads and attaches the programs. Those of an earlier daemon go on deciding until Install.
func Open(options Options) (*Classifier, error) {
	k, err := matcher.Load(matcher.LoadOptions{
		PinDir: classifierPins(options.PinDir), KernelTypes: options.KernelTypes, MapSizes: options.mapSizes, WithoutFentry: options.withoutFentry,
	})
	if err != nil {
		return nil, err
	}
	if rebuilt := k.RebuiltMaps(); len(rebuilt) > 0 {
		options.Log.Warn("rebuilt pinned maps whose layout changed", "maps", rebuilt)
	}
	options.KernelTypes = nil
	ctx, cancel := context.WithCancel(context.Background())
	c := &Classifier{options: options, kernel: k, reports: matcher.NewReporter(options.Log, options.Events, options.DryRun), cancel: cancel}
	c.mover, err = mover.New(ctx, k, c.reports, mover.Options{
		Leave: matcher.Leave(options.Leave), Warm: mover.Warm(options.Warm), DryRun: options.DryRun,
		Prepare: options.Prepare, Accounts: options.Accounts, Units: options.Units,
	})
	if err != nil {
		cancel()
		k.Close()
		return nil, err
	}
	c.scanner = newScanner(ctx, k, c.mover, options.Accounts, c.reports, options.Log)
	c.displacements = NewWatcher(ctx, k, c.scanner, c.reports, watcherOptions{
		Root: options.Root, Leave: matcher.Leave(options.Leave), Accounts: options.Accounts,
	})
	c.admitter = newAdmitter(k, c.mover, c.scanner, c.displacements, admitOptions{
		Timeout: cmp.Or(options.WaitTimeout, DefaultWaitTimeout), OnlyUnder: options.OnlyUnder, DryRun: options.DryRun,
		Accounts: options.Accounts, Log: options.Log,
	})

	options.Units.Serve(unitsSide{c})
	moving := c.mover.Start(c.displacements.Notice)
	c.features = append([]probe.Feature{k.ExecFeature(), c.scanner.Start(options.withoutConnector)}, moving...)
	c.workers.Go(func() { c.reports.Run(ctx) })
	c.workers.Go(c.displacements.Run)
	return c, nil
}

// Close stops moving processes. Pinned programs go on deciding, for the next daemon to act on.
func (c *Classifier) Close() {
	c.admitter.Close()
	c.cancel()
	c.mover.Stop()
	c.scanner.Wait()
	c.workers.Wait()
	c.kernel.Close()
}

// Scan applies the rules to every running process, and waits for the moves.
func (c *Classifier) Scan(ctx context.Context) error { return c.scanner.Scan(ctx) }

// Ping returns once the mover has shown that it is not stuck.
func (c *Classifier) Ping() error { return c.mover.Wait() }

// Features says how classification works on this kernel.
func (c *Classifier) Features() []probe.Feature {
	features := append([]probe.Feature(nil), c.features...)
	if p := c.kernel.Plan(); p != nil {
		features = append(features, p.Features()...)
	}
	features = append(features, c.admitter.Features()...)
	return features
}

// Unload detaches the pinned programs and drops what they remember.
func Unload(pinDir string) error {
	if err := pins.Remove(classifierPins(pinDir)); err != nil {
		return fmt.Errorf("unpin the classifier: %w", err)
	}
	return nil
}

func classifierPins(pinDir string) string {
	if pinDir == "" {
		return ""
	}
	return filepath.Join(pinDir, "classify")
}
