package main

import (
	"errors"
	"time"
)

func init() { sections["throughput"] = throughput }

const (
	// Throughput differs by less than a machine's noise, so it gets many short runs.
	throughputRunsPerRun = 10
	throughputExecs      = 1000
	// briefSettling outlasts the tidying after a start, and keeps the compared runs close together.
	briefSettling = 400 * time.Millisecond
	// The kernel detaches programs and frees their maps for a while after an unload.
	afterUnload = 2 * time.Second
)

// load runs some work, and returns how many times a second it got done.
type load func() (float64, error)

// comparison is loads that are timed with and without each contender.
type comparison struct {
	runs  int
	rules ruleSet
	loads []load
}

func throughput(b *bench) error {
	c := comparison{b.runs * throughputRunsPerRun, usual, []load{b.execs}}
	ours, err := b.compare(c, classifying, corralWith(limits, "--warm", "never"), corralWith(limits, "--warm", "always"))
	if err != nil {
		return err
	}
	c.runs /= 3
	theirs, err := b.compare(c, peer)
	if err != nil {
		return err
	}
	heading("Fork and exec throughput against no daemon", peer.name, corral.name)
	row("Classification only", theirs[0][0].showBounded(), ours[0][0].showBounded())
	row("With accounting, and three rules on that user", "", ours[1][0].showBounded())
	row("The same with the lock warm", "", ours[2][0].showBounded())
	return nil
}

func (b *bench) execs() (float64, error) {
	_, settleErr := b.execsPerSecond("workload", throughputExecs/4)
	perSecond, err := b.execsPerSecond("workload", throughputExecs)
	return perSecond, errors.Join(settleErr, err)
}

// compare gives, by contender and load, each rate as a percentage of the rates with no daemon just
// before and just after it.
func (b *bench) compare(c comparison, contenders ...contender) ([][]samples, error) {
	rates := func(under contender) (perSecond []float64, err error) {
		err = b.with(under, c.rules, func(d running) (err error) {
			if d.pid == 0 {
				time.Sleep(afterUnload)
			} else {
				time.Sleep(briefSettling)
			}
			for _, run := range c.loads {
				rate, failure := run()
				perSecond, err = append(perSecond, rate), errors.Join(err, failure)
			}
			return err
		})
		return perSecond, err
	}
	shares := make([][]samples, len(contenders))
	for i := range shares {
		shares[i] = make([]samples, len(c.loads))
	}
	before, err := rates(noDaemon)
	if err != nil {
		return nil, err
	}
	for run := range c.runs * len(contenders) {
		i := run % len(contenders)
		with, withErr := rates(contenders[i])
		after, afterErr := rates(noDaemon)
		if err := errors.Join(withErr, afterErr); err != nil {
			return nil, err
		}
		for j := range c.loads {
			shares[i][j] = append(shares[i][j], 200*with[j]/(before[j]+after[j]))
		}
		before = after
	}
	return shares, nil
}
