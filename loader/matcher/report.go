package matcher

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"corral/internal/eventlog"
	"corral/internal/pins"
	"corral/rules"
)

const (
	reportBacklog = 4096
	// A cause is logged once in this time; the next line says how many were held back.
	logRepeatAfter = 10 * time.Second
	maxLogCauses   = 1024
)

// Report is a placement, a failure if it has a cause, or else a warning.
type Report struct {
	At          time.Time
	PID, UID    uint32
	Command     [16]int8
	Rule        *rules.Rule
	Destination string
	Cause       string
	// Displaced means that something else has moved the process to the destination.
	Displaced bool

	warning string
	attrs   []any
}

// Reporter logs and publishes for the mover, which must not wait for a log.
type Reporter struct {
	log     *slog.Logger
	bus     *eventlog.Bus
	dryRun  bool
	queue   chan Report
	budget  *rate.Limiter
	repeats map[string]*repeat
}

type repeat struct {
	logged   time.Time
	heldBack int
}

// NewReporter returns a Reporter that delivers nothing until Run.
func NewReporter(log *slog.Logger, bus *eventlog.Bus, dryRun bool) *Reporter {
	return &Reporter{
		log: log, bus: bus, dryRun: dryRun, queue: make(chan Report, reportBacklog),
		budget: rate.NewLimiter(10, 100), repeats: map[string]*repeat{},
	}
}

// WantsPlacements reports whether anyone would see a move that worked.
func (r *Reporter) WantsPlacements() bool {
	return r.dryRun || r.bus.HasListeners() || r.log.Enabled(context.Background(), slog.LevelDebug)
}

// Send drops a report rather than wait; the counters have it all the same.
func (r *Reporter) Send(item Report) {
	select {
	case r.queue <- item:
	default:
	}
}

// Warn logs, as far as the budget allows.
func (r *Reporter) Warn(message string, attrs ...any) { r.Send(Report{warning: message, attrs: attrs}) }

// Run delivers until ctx ends.
func (r *Reporter) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case item := <-r.queue:
			r.deliver(item)
		}
	}
}

func (r *Reporter) deliver(item Report) {
	if item.warning != "" {
		if r.budget.Allow() {
			r.log.Warn(item.warning, item.attrs...)
		}
		return
	}
	event := eventlog.Event{
		Time: item.At, Kind: eventlog.Placement, PID: item.PID, UID: item.UID, Command: pins.Text(item.Command[:]),
		Rule: item.Rule.FileLine(), Destination: item.Destination, Error: item.Cause, DryRun: r.dryRun,
	}
	attrs := []any{"pid", event.PID, "uid", event.UID, "command", event.Command, "rule", event.Rule, "destination", event.Destination}
	switch {
	case item.Displaced:
		event.Kind = eventlog.Displacement
		r.logOnce(slog.LevelWarn, fmt.Sprint(event.Rule, event.Command, event.Destination), "a process was displaced from its rule's destination",
			append(attrs[:len(attrs)-2], "moved_to", event.Destination, "keep", item.Rule.Keep))
	case item.Cause != "":
		event.Kind = eventlog.Failure
		r.logOnce(slog.LevelError, event.Rule+item.Cause, "cannot move a process", append(attrs, "cause", item.Cause))
	case r.dryRun:
		r.logOnce(slog.LevelInfo, event.Rule+event.Command+event.Destination, "would move a process", attrs)
	default:
		r.log.Debug("moved a process", attrs...)
	}
	r.bus.Publish(event)
}

func (r *Reporter) logOnce(level slog.Level, key, message string, attrs []any) {
	seen := r.repeats[key]
	if seen == nil {
		if len(r.repeats) >= maxLogCauses {
			clear(r.repeats)
		}
		seen = &repeat{}
		r.repeats[key] = seen
	}
	if time.Since(seen.logged) < logRepeatAfter || !r.budget.Allow() {
		seen.heldBack++
		return
	}
	if seen.heldBack > 0 {
		attrs = append(attrs, "not_logged", seen.heldBack)
	}
	*seen = repeat{logged: time.Now()}
	r.log.Log(context.Background(), level, message, attrs...)
}
