package events

import (
	"context"
	"log/slog"
	"os"
	"sync"
	"time"

	"corral/internal/eventlog"
	"corral/internal/nss"
	"corral/rules/rctl"
)

// Options are flags of `corral run`. The zero value is usable.
type Options struct {
	TellUsers         bool
	DevctlHook        string
	DevctlHookTimeout time.Duration
}

// Reporter carries out the actions that only tell someone. None of those who are told can make it wait.
type Reporter struct {
	Options
	// Devctl is nil without a DevctlHook.
	Devctl *Devctl
	// Also may be set before the first event, and must not wait.
	Also func(Event)

	bus   *eventlog.Bus
	log   *ruleLog
	board *board
	endOf func(rctl.Rule) time.Time
}

// NewReporter takes what says when a timed rule ends.
func NewReporter(options Options, bus *eventlog.Bus, accounts *nss.Cache, endOf func(rctl.Rule) time.Time, log *slog.Logger) (r *Reporter, err error) {
	r = &Reporter{Options: options, bus: bus, log: newSystemLog(os.Stderr), board: newBoard(), endOf: endOf}
	r.log.userName = func(uid uint32) string {
		// The log has other lines to write.
		const patience = 100 * time.Millisecond
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		name, _ := accounts.UserName(ctx, uid)
		return name
	}
	if options.DevctlHook != "" {
		r.Devctl, err = newDevctl(options.DevctlHook, options.DevctlHookTimeout, log)
	}
	return r, err
}

// Run writes the lines and runs the hooks until ctx ends.
func (r *Reporter) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { r.board.Run(ctx) })
	if r.Devctl != nil {
		running.Go(func() { r.Devctl.Run(ctx) })
	}
	r.log.Run(ctx)
	running.Wait()
}

// Report tells all who should know.
func (r *Reporter) Report(event Event) {
	published := eventlog.Event{
		Time: time.Now(), Kind: eventlog.Match, PID: uint32(event.PID), UID: event.RUID, Command: event.Command,
		Rule: event.Rule.String(), Action: event.Rule.Action.String(), Jail: event.Jail, Container: event.Container, Usage: uint64(max(event.Usage, 0)), Count: event.Count, Setting: event.Setting, DryRun: event.DryRun,
	}
	switch {
	case event.Held:
		published.Kind = eventlog.Held
	case event.Rule.Action == rctl.Deny:
		published.Kind = eventlog.Denial
	case event.Rule.Action == rctl.Devctl:
		published.Notice = event.Notice()
	}
	if (event.Held || event.Rule.Action == rctl.Devctl) && r.Devctl != nil && !event.DryRun {
		r.Devctl.Report(event)
	}
	if r.bus.Publish(published); r.Also != nil {
		r.Also(event)
	}
	if !event.DryRun && !event.IsNoUsers {
		r.tellUser(event)
	}
	// Whatever a rule has done to a process leaves a trace, even if nobody follows the events.
	if event.Rule.Action != rctl.Devctl || event.DryRun {
		r.log.Report(event)
	}
}
