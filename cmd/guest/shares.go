package main

import (
	"fmt"
	"slices"
)

// spread gives the machines that run most tests one guest for every two cores, with whole packages each.
func spread(guests []guest, cores int) (all []guest) {
	for _, g := range guests {
		count := min(cores/2, len(g.suites))
		if !g.general || count < 2 {
			all = append(all, g)
			continue
		}
		for i, suites := range deal(g.suites, count) {
			g.label, g.suites = fmt.Sprintf("%s.%d", g.name, i+1), suites
			all = append(all, g)
		}
	}
	return all
}

// deal evens out the numbers of tests, which stand for their times.
func deal(suites []suite, count int) [][]suite {
	hands, loads := make([][]suite, count), make([]int, count)
	for _, s := range slices.SortedStableFunc(slices.Values(suites), func(a, b suite) int { return len(b.tests) - len(a.tests) }) {
		lightest := slices.Index(loads, slices.Min(loads))
		hands[lightest], loads[lightest] = append(hands[lightest], s), loads[lightest]+len(s.tests)
	}
	return hands
}
