package main

import (
	"bytes"
	"fmt"
	"io"
)

func init() { sections["escapes"] = escapes }

// escapes runs once for each daemon: it is a count over many processes already.
func escapes(b *bench) error {
	var outside []int
	// A few thousand are enough to show cgrulesengd's share.
	counts := []int{5000, 100_000}
	for i, c := range []contender{peer, corral} {
		err := b.with(c, usual, func(running) error {
			output, err := b.workload("storm", fmt.Sprint(counts[i]), b.path("probe"), "escape")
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
	heading("Measure", peer.name, corral.name)
	row("Left outside after double-forking execs at full speed (one run)",
		fmt.Sprint(outside[0], " of ", counts[0]), fmt.Sprint(outside[1], " of ", counts[1]))
	return nil
}
