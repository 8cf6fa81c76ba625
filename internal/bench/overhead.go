package main

import (
	"errors"
	"fmt"

	"corral/internal/daemon"
)

func init() { sections["overhead"] = overhead }

const (
	overheadExecs = 1000
	// Throughput differs by less than a machine's noise, so it gets more and shorter runs.
	throughputRunsPerRun = 4
	throughputExecs      = 1000
)

// execCost is what one exec that no rule matches costs.
type execCost struct {
	daemonCPU, inBPF, wakeups samples
}

func overhead(b *bench) error {
	var bare, theirs, few, many execCost
	// A scrape would be counted as the cost of the execs.
	quiet := corralWith(limits, unscraped...)
	for range b.runs {
		err := errors.Join(
			b.costOfExec(noDaemon, usual, &bare), b.costOfExec(peer, usual, &theirs),
			b.costOfExec(quiet, ruleSet{10, 1}, &few), b.costOfExec(quiet, ruleSet{10_000, 1}, &many),
		)
		if err != nil {
			return err
		}
	}
	// What the observer's own two programs take.
	for i := range bare.inBPF {
		few.inBPF[i] -= bare.inBPF[i]
		many.inBPF[i] -= bare.inBPF[i]
	}
	growth := many.inBPF.median() / few.inBPF.median()
	heading("Measure", peer.name, corral.name, "Target")
	row("Daemon CPU for an exec that needs no move", theirs.daemonCPU.show(" µs"), few.daemonCPU.show(" µs"), "")
	row(fmt.Sprintf("Wake-ups in %d such execs", overheadExecs), "every exec", few.wakeups.show(""), verdict("none", few.wakeups.quantile(1) == 0))
	row("Time in BPF for such an exec, 10 rules", "", few.inBPF.show(" µs"), verdict("2 µs", few.inBPF.median() <= 2))
	row("The same with 10,000 rules", "", many.inBPF.show(" µs")+", "+number(growth)+" times", verdict("1.5 times", growth <= 1.5))

	shares, err := b.throughput(b.runs*throughputRunsPerRun, throughputExecs, peer, corralWith(limits, "--warm", "always"), corralWith(limits, "--warm", "never"))
	if err != nil {
		return err
	}
	row("Fork and exec throughput against no daemon, lock warm", "", shares[1].show("%"), verdict("98%", shares[1].median() >= 98))
	row("The same, lock cold", shares[0].show("%"), shares[2].show("%"), verdict("98%", shares[2].median() >= 98))
	return nil
}

func (b *bench) costOfExec(c contender, rules ruleSet, into *execCost) error {
	w, err := b.loadWatcher()
	if err != nil {
		return err
	}
	defer w.close()
	if err := w.attach("open_"); err != nil {
		return err
	}
	return b.with(c, rules, func(d running) error {
		d.settle()
		_, settleErr := b.execsPerSecond(overheadExecs)
		attachErr := w.attach("close_")
		wakeups, cpu := b.wakeups(d), cpuTime(d.pid)
		_, err := b.execsPerSecond(overheadExecs)
		into.daemonCPU = append(into.daemonCPU, microseconds(cpuTime(d.pid)-cpu)/overheadExecs)
		into.wakeups = append(into.wakeups, float64(b.wakeups(d)-wakeups))
		var total, count uint64
		err = errors.Join(settleErr, attachErr, err, w.Variables["bracket_total_ns"].Get(&total), w.Variables["bracket_count"].Get(&count))
		into.inBPF = append(into.inBPF, float64(total)/float64(count)/1e3)
		return err
	})
}

func (b *bench) wakeups(d running) uint64 {
	if d.stateDir == "" {
		return 0
	}
	status, _ := daemon.StatusRoute.Call(b.ctx, d.stateDir, struct{}{})
	return status.Wakeups
}

// throughput gives each contender's rate as a percentage of the rates with no daemon just before
// and just after it.
func (b *bench) throughput(runs, execs int, contenders ...contender) ([]samples, error) {
	rate := func(c contender) (perSecond float64, err error) {
		err = b.with(c, usual, func(d running) error {
			d.settle()
			_, settleErr := b.execsPerSecond(execs / 2)
			perSecond, err = b.execsPerSecond(execs)
			return errors.Join(settleErr, err)
		})
		return perSecond, err
	}
	shares := make([]samples, len(contenders))
	before, err := rate(noDaemon)
	for run := 0; run < runs*len(contenders) && err == nil; run++ {
		i := run % len(contenders)
		with, withErr := rate(contenders[i])
		after, afterErr := rate(noDaemon)
		shares[i] = append(shares[i], 200*with/(before+after))
		before, err = after, errors.Join(withErr, afterErr)
	}
	return shares, err
}
