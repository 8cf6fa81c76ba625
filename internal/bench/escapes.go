package main

import (
	"bytes"
	"fmt"
	"io"
)

func init() { sections["escapes"] = escapes }

const escapingExecs = 100_000

// escapes runs once for each daemon: it is a count over many processes already.
func escapes(b *bench) error {
	var outside []int
	for _, c := range []contender{peer, corral} {
		err := b.with(c, usual, func(running) error {
			output, err := b.workload("repeat", fmt.Sprint(escapingExecs), b.path("probe"), "escape")
			if err != nil {
				return err
			}
			text, err := io.ReadAll(output)
			outside = append(outside, bytes.Count(text, []byte("outside")))
			return err
		})
		if err != nil {
			return err
		}
	}
	heading("Measure", peer.name, corral.name, "Target")
	row("Left outside after 100,000 double-forking execs (one run)", fmt.Sprint(outside[0]), fmt.Sprint(outside[1]), verdict("0", outside[1] == 0))
	return nil
}
