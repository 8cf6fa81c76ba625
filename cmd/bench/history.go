package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"corral/accounting/history"
)

func init() { sections["history"] = historyCost }

// historyWindow has two writes in it, and a whole minute.
const historyWindow = 2 * time.Minute

func historyCost(b *bench) error {
	release, err := b.holdAs("live", 3*accountCount, accountCount)
	if err != nil {
		return err
	}
	var with, without, reports samples
	var minute *history.Period
	watch := func(into *samples, flags ...string) error {
		return b.with(corralWith(limits, append(flags, unscraped...)...), usual, func(d running) error {
			time.Sleep(10 * settleTime)
			before := cpuTime(d.pid)
			time.Sleep(historyWindow)
			*into = append(*into, 100*float64(cpuTime(d.pid)-before)/float64(historyWindow))
			reading, err := history.Read(history.PathFor(d.stateDir), history.Span{Since: time.Now().Add(-historyWindow), Until: time.Now()}, true)
			if err == nil {
				reading.Each(func(p *history.Period) { minute = p })
			}
			return err
		})
	}
	for range b.runs {
		err = errors.Join(err, watch(&without, "--history", "off"), watch(&with))
	}
	if err = errors.Join(err, release()); err != nil || minute == nil {
		return errors.Join(err, errors.New("no history was kept"))
	}
	size, err := fillHistory(b.path("full"), minute)
	for i := 0; i < b.runs && err == nil; i++ {
		started := time.Now()
		err = b.client(b.path("full"), "report", "--since", "24h").Run()
		reports = append(reports, millisecondsSince(started))
	}
	heading(fmt.Sprint(len(minute.Entries), " subjects"), "With `--history off`", "With a history")
	row("Daemon CPU", without.show("%"), with.show("%"))
	row("The file after 14 days", "", number(float64(size)/1e6)+" MB")
	row("`corral report --since 24h`", "", reports.show(" ms"))
	return err
}

// fillHistory repeats a minute: once for each old hour, and then for all of the last two days. Each is packed alone.
func fillHistory(dir string, minute *history.Period) (size int64, err error) {
	store, now := history.Default, time.Now().Truncate(time.Minute)
	store.Path = history.PathFor(dir)
	for ago, step := store.Keep, time.Hour; ago >= 0; ago -= step {
		if minute.Start = now.Add(-ago); ago <= 48*time.Hour {
			step = time.Minute
		}
		if err := store.Add([]*history.Period{minute}); err != nil {
			return 0, err
		}
	}
	info, err := os.Stat(store.Path)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
