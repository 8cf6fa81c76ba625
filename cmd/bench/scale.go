package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"corral/cmd/internal/daemon"
	"corral/rules/source"
)

func init() { sections["scale"] = scale }

// atScale is the figures for one size, in milliseconds and megabytes.
type atScale struct {
	peerStart, start, reload, scrape samples
	use
}

func scale(b *bench) error {
	var small, large atScale
	var ofSubjects samples
	for range b.runs {
		if err := errors.Join(b.scaleRun(1000, &small), b.scaleRun(10_000, &large), b.scrapeSubjects(&ofSubjects)); err != nil {
			return err
		}
	}
	heading("Measure", "1,000 rules and processes, 100 users", "10,000 rules and processes, 1,000 users", "Growth")
	compare := func(name, unit string, a, b samples) {
		row(name, a.show(unit), b.show(unit), number(b.median()/a.median())+" times")
	}
	compare("cgrulesengd: start, until all are placed", " ms", small.peerStart, large.peerStart)
	compare("Start, until all are placed", " ms", small.start, large.start)
	compare("Reload", " ms", small.reload, large.reload)
	compare("Scrape", " ms", small.scrape, large.scrape)
	compare("Resident memory", " MB", small.residentMB, large.residentMB)
	compare("BPF map memory", " MB", small.mapsMB, large.mapsMB)
	fmt.Println()
	heading("Measure", corral.name)
	row("Scrape with 1,000 subjects of one process each", ofSubjects.show(" ms"))
	return nil
}

func millisecondsSince(started time.Time) float64 { return microseconds(time.Since(started)) / 1e3 }

func (b *bench) scaleRun(size int, into *atScale) error {
	rules := ruleSet{count: size, users: size / 10}
	timeStart := func(c contender, starts *samples, then func(running) error) error {
		release, err := b.hold(size, rules.users)
		if err != nil {
			return err
		}
		started := time.Now()
		return errors.Join(b.with(c, rules, func(d running) error {
			err := b.awaitPlaced(size)
			*starts = append(*starts, millisecondsSince(started))
			return errors.Join(err, then(d))
		}), release())
	}
	return errors.Join(
		timeStart(peer, &into.peerStart, func(running) error { return nil }),
		timeStart(corral, &into.start, func(d running) error { return b.reloadAndScrape(d, into) }),
	)
}

func (b *bench) reloadAndScrape(d running, into *atScale) error {
	started := time.Now()
	ds, err := daemon.ReloadRoute.Call(b.ctx, d.stateDir, struct{}{})
	if err != nil || ds.Has(source.Error) {
		return errors.Join(err, fmt.Errorf("reload: %s", ds))
	}
	into.reload = append(into.reload, millisecondsSince(started))

	return errors.Join(b.timeScrape(&into.scrape), into.addMemory(d.pid))
}

func (b *bench) scrapeSubjects(into *samples) error {
	release, err := b.hold(accountCount, accountCount)
	if err != nil {
		return err
	}
	return errors.Join(b.with(corral, usual, func(running) error { return b.timeScrape(into) }), release())
}

// timeScrape adds the median of three.
func (b *bench) timeScrape(into *samples) error {
	var scrapes samples
	for range 3 {
		// Apart, so that each finds the caches cold.
		time.Sleep(settleTime)
		started := time.Now()
		response, err := http.Get("http://" + b.address + "/metrics")
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, response.Body)
		if err = errors.Join(err, response.Body.Close()); err != nil || response.StatusCode != http.StatusOK {
			return errors.Join(err, fmt.Errorf("scrape: %s", response.Status))
		}
		scrapes = append(scrapes, millisecondsSince(started))
	}
	*into = append(*into, scrapes.median())
	return nil
}
