package main

import (
	"errors"
	"time"
)

func init() { sections["asleep"] = asleep }

const sleepers = 2000

// asleep watches the daemon for a minute, in which it writes the history once.
func asleep(b *bench) error {
	release, err := b.hold(sleepers, sleepers)
	if err != nil {
		return err
	}
	var used samples
	ruled := corralWith("loginclass:default:pcpu:deny=50/user\nloginclass:default:memoryuse:sigkill=1g/user\n", unscraped...)
	for i := 0; i < b.runs && err == nil; i++ {
		err = b.with(ruled, ruleSet{}, func(d running) error {
			time.Sleep(5 * settleTime)
			before := cpuTime(d.pid)
			time.Sleep(time.Minute)
			used = append(used, 100*float64(cpuTime(d.pid)-before)/float64(time.Minute))
			return nil
		})
	}
	heading("Measure", corral.name)
	row("Daemon CPU, with 2,000 sleeping users under rules on CPU and memory", used.show("%"))
	return errors.Join(err, release())
}
