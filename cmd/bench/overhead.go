package main

import (
	"errors"
	"fmt"

	"corral/cmd/internal/daemon"
)

func init() { sections["overhead"] = overhead }

const overheadExecs = 2000

// execCost is what one exec that needs no move costs.
type execCost struct {
	daemonCPU, inBPF, wakeups samples
}

func overhead(b *bench) error {
	var bare, theirs, few, many, byUser, inPlace execCost
	// A scrape would be counted as the cost of the execs.
	quiet, ten := corralWith(limits, unscraped...), ruleSet{count: 10, users: 1}
	for range b.runs {
		err := errors.Join(
			b.costOfExec(noDaemon, usual, "workload", &bare), b.costOfExec(peer, usual, "workload", &theirs),
			b.costOfExec(quiet, ten, "workload", &few), b.costOfExec(quiet, ruleSet{count: 10_000, users: 1}, "workload", &many),
			b.costOfExec(quiet, ruleSet{count: 10, users: 1, byUser: true}, "workload", &byUser), b.costOfExec(quiet, ten, "probe", &inPlace),
		)
		if err != nil {
			return err
		}
	}
	// What the observer's own programs take.
	for _, cost := range []execCost{few, many, byUser, inPlace} {
		for i := range bare.inBPF {
			cost.inBPF[i] -= bare.inBPF[i]
		}
	}
	growth := many.inBPF.median() / few.inBPF.median()
	heading("Measure", peer.name, corral.name)
	row("Daemon CPU for an exec that no rule matches", theirs.daemonCPU.show(" µs"), few.daemonCPU.show(" µs"))
	row(fmt.Sprintf("Wake-ups in %d such execs", overheadExecs), "every exec", few.wakeups.show(""))
	for _, r := range []struct {
		name string
		cost execCost
	}{{"Time in BPF for such an exec, 10 rules", few}, {"… and one that names no program", byUser}, {"… for an exec already in its destination", inPlace}} {
		row(r.name, "", r.cost.inBPF.show(" µs"))
	}
	row("Time in BPF with 10,000 rules against 10", "", many.inBPF.show(" µs")+", "+number(growth)+" times")
	return nil
}

func (b *bench) costOfExec(c contender, rules ruleSet, program string, into *execCost) error {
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
		_, settleErr := b.execsPerSecond(program, overheadExecs/4)
		attachErr := w.attach("close_")
		wakeups, cpu := b.wakeups(d), cpuTime(d.pid)
		_, err := b.execsPerSecond(program, overheadExecs)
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
