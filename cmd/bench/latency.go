package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os/exec"
	"runtime"
	"time"

	"corral/cmd/internal/demo"
)

func init() { sections["latency"] = latency }

const (
	spacedExecs     = 100
	spacedGap       = 100 * time.Millisecond
	backToBackExecs = 1000
	// quietSpell outlasts the time for which Corral keeps the lock warm.
	quietSpell = 11 * time.Second
)

// series is one run's processes. Times are in microseconds, and infinite if never placed.
type series struct {
	// sinceStart counts from sched_prepare_exec where the kernel has it.
	sinceStart samples
	beforeMain int
}

type latencies struct {
	first, spaced, busy, backToBack []series
}

func latency(b *bench) error {
	var theirs, ours latencies
	for range b.runs {
		if err := errors.Join(b.latencyRun(peer, &theirs), b.latencyRun(corral, &ours)); err != nil {
			return err
		}
	}
	heading("Measure", peer.name, corral.name, "Ratio")
	for _, r := range []struct {
		name         string
		theirs, ours []series
		quantile     float64
	}{
		{"spaced, median", theirs.spaced, ours.spaced, 0.5},
		{"spaced, 99th percentile", theirs.spaced, ours.spaced, 0.99},
		{"spaced with every CPU busy, median", theirs.busy, ours.busy, 0.5},
		{"back to back, median", theirs.backToBack, ours.backToBack, 0.5},
		{"first after a quiet spell", theirs.first, ours.first, 0.5},
	} {
		figure := func(s series) float64 { return s.sinceStart.quantile(r.quantile) }
		t, o := perRun(r.theirs, figure), perRun(r.ours, figure)
		row("Start of exec to cgroup, "+r.name, t.show(" µs"), o.show(" µs"), number(t.median()/o.median())+" times lower")
	}
	share := func(s series) float64 { return 100 * float64(s.beforeMain) / float64(len(s.sinceStart)) }
	for _, r := range []struct {
		name         string
		theirs, ours []series
	}{{"idle", theirs.spaced, ours.spaced}, {"every CPU busy", theirs.busy, ours.busy}} {
		row("Placed before `main`, spaced, "+r.name, perRun(r.theirs, share).show("%"), perRun(r.ours, share).show("%"), "")
	}
	return drawLatency(b.plotPath, theirs, ours)
}

func perRun(runs []series, figure func(series) float64) (figures samples) {
	for _, run := range runs {
		figures = append(figures, figure(run))
	}
	return figures
}

func (b *bench) latencyRun(c contender, into *latencies) error {
	w, err := b.loadWatcher()
	if err != nil {
		return err
	}
	defer w.close()
	// Before the daemon's programs, so that their time counts.
	if err := w.attach("stamp_"); err != nil {
		return err
	}
	measure := func(runs *[]series, count int, gap time.Duration) error {
		s, err := b.launch(w, count, gap)
		*runs = append(*runs, s)
		return err
	}
	return b.with(c, usual, func(running) error {
		if err := measure(new([]series), 1, 0); err != nil {
			return err
		}
		time.Sleep(quietSpell)
		return errors.Join(
			measure(&into.first, 1, 0),
			measure(&into.spaced, spacedExecs, spacedGap),
			measure(&into.backToBack, backToBackExecs, 0),
			b.whileBusy(func() error { return measure(&into.busy, spacedExecs, spacedGap) }),
		)
	})
}

func (b *bench) whileBusy(measure func() error) error {
	var errs []error
	for range runtime.NumCPU() {
		errs = append(errs, b.background("busy", demo.As(b.uid+1, exec.Command(b.path("workload"), "spin"))))
	}
	return errors.Join(append(errs, measure(), b.box.Kill("busy"))...)
}

func (b *bench) launch(w *watcher, count int, gap time.Duration) (s series, err error) {
	output, err := b.workload("launch", fmt.Sprint(count), fmt.Sprint(gap.Microseconds()), b.path("probe"), "stamp")
	for err == nil {
		var pid uint32
		var reachedMain uint64
		var stamps ObserverStamps
		if _, err = fmt.Fscan(output, &pid, &reachedMain); err == nil {
			err = w.Maps["stamps"].LookupAndDelete(pid, &stamps)
		}
		if err != nil {
			break
		}
		attached := math.Inf(1)
		if stamps.Attached != 0 {
			attached = float64(stamps.Attached)
		}
		if stamps.ExecStarted == 0 {
			stamps.ExecStarted = stamps.ExecDone
		}
		s.sinceStart = append(s.sinceStart, (attached-float64(stamps.ExecStarted))/1e3)
		if attached < float64(reachedMain) {
			s.beforeMain++
		}
	}
	if errors.Is(err, io.EOF) && len(s.sinceStart) == count {
		return s, nil
	}
	return s, fmt.Errorf("%d of %d processes reported: %w", len(s.sinceStart), count, err)
}
