package main

import (
	"fmt"
	"slices"
)

// hooksSection is not run by default: deny rules belong in a guest (`make bench-hooks`).
const hooksSection = "hooks"

func init() { sections[hooksSection] = hooks }

// denyingRules need the hooks that watchingRules do not.
var denyingRules = []string{
	"maxproc:deny=20000", "openfiles:deny=1m", "vmemoryuse:deny=1t", "memoryuse:deny=1t", "memorylocked:deny=1t", "pseudoterminals:deny=1000",
	"nmsgq:deny=1000", "msgqsize:deny=1g", "nsem:deny=1000", "nsemop:deny=1000", "shmsize:deny=1t",
}

func hooks(b *bench) error {
	const fraction = 7
	names := []string{"no rule", "`maxproc:deny`", "`openfiles:deny`", "`vmemoryuse:deny`", "`memoryuse:sigkill`"}
	shares, err := b.compare(comparison{b.runs, settleTime, usual, []load{b.execs(throughputExecs / fraction)}},
		corralWith("", "--accounting", "always"), corralWith("user:bench0:maxproc:deny=20000"), corralWith("user:bench0:openfiles:deny=1m"),
		corralWith("user:bench0:vmemoryuse:deny=1t"), corralWith("user:bench0:memoryuse:sigkill=1t"))
	if err != nil {
		return err
	}
	heading("rctl rule on the user", "Fork and exec throughput against no daemon")
	for i, name := range names {
		row(name, shares[i][0].show("%"))
	}
	fmt.Println()
	return b.timeBystander(b.runs, fraction, slices.Concat(watchingRules, denyingRules))
}
