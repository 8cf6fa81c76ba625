package main

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

func init() { sections["limits"] = limitsAtScale }

// limitsAtScale times the commands, with ten processes and three rctl rules for each user.
func limitsAtScale(b *bench) error {
	commands := [][]string{{"top", "--once"}, {"rctl", "-a", "user:bench0:nthr:log=999"}, {"reload"}}
	var times [2][4]samples
	for range b.runs {
		for size, users := range []int{accountCount / 10, accountCount} {
			var rules strings.Builder
			for user := range users {
				fmt.Fprintf(&rules, "user:bench%d:maxproc:log=500\nuser:bench%[1]d:nthr:log=900\nuser:bench%[1]d:memoryuse:log=1g\n", user)
			}
			release, err := b.hold(10*users, users)
			if err != nil {
				return err
			}
			err = b.with(corralWith(rules.String()), ruleSet{}, func(d running) (err error) {
				err = b.timeScrape(&times[size][len(commands)])
				for i, words := range commands {
					d.settle()
					began := time.Now()
					err = errors.Join(err, b.client(d.stateDir, words...).Run())
					times[size][i] = append(times[size][i], millisecondsSince(began))
				}
				return errors.Join(err, b.client(d.stateDir, "rctl", "-r", commands[1][2]).Run())
			})
			if err = errors.Join(err, release()); err != nil {
				return err
			}
		}
	}
	heading("Measure", "100 users, 1,000 processes, 300 limits", "Ten times as many", "Growth")
	for i, name := range []string{"`corral top --once`", "`rctl -a`", "`corral reload`", "A scrape"} {
		small, large := times[0][i], times[1][i]
		row(name, small.show(" ms"), large.show(" ms"), number(large.median()/small.median())+" times")
	}
	return nil
}
