package systemd

import (
	"cmp"
	"slices"
)

// The arithmetic of shares. It reads no clock and no file.

const (
	// Of a rate, idle members together keep 1/idlePart, and one that wakes gains at least 1/wakingPart at each step.
	idlePart, wakingPart = 50, 16
	// A demand is headroom times the use, and falls by no more than decay at each step.
	headroom, decay = 1.1, 0.85
	// A member that is throttled at this much of its share wants far more, and not just a little.
	saturated = 0.8
)

// nextDemand is how much of a rate a member is taken to want, after a step in which it had that share and use.
func nextDemand(demand, share, use, amount float64, throttled bool) float64 {
	switch {
	case throttled && use >= saturated*share:
		return 2*share + amount/wakingPart
	case throttled:
		return max(demand, 1.25*share)
	}
	return max(headroom*use, decay*min(demand, 2*share))
}

// divideRate gives those who want least all that they want, and the others equal parts. What nobody wants is spread
// evenly. No share is over its ceiling, and they never add up to more than the amount.
func divideRate(amount float64, demands, ceilings []float64) []float64 {
	shares, wanted := make([]float64, len(demands)), make([]float64, len(demands))
	for i, demand := range demands {
		wanted[i] = min(max(demand, amount/idlePart/float64(len(demands))), ceilings[i])
	}
	for _, most := range [][]float64{wanted, ceilings} {
		order := make([]int, len(shares))
		for i := range order {
			order[i] = i
		}
		slices.SortFunc(order, func(a, b int) int { return cmp.Compare(most[a]-shares[a], most[b]-shares[b]) })
		for served, i := range order {
			gain := min(most[i]-shares[i], amount/float64(len(order)-served))
			shares[i], amount = shares[i]+gain, amount-gain
		}
	}
	return shares
}

// divideLevel lets each member have what the others do not use. Shares that added up to the amount would kill or
// refuse within it, whenever one grew faster than its share. Over the amount, each keeps a little of its last share to work in.
func divideLevel(amount float64, uses, last, ceilings []float64) []float64 {
	shares, total := make([]float64, len(uses)), 0.0
	for _, use := range uses {
		total += use
	}
	for i, use := range uses {
		shares[i] = min(max(amount-total+use, min(last[i], use+amount/wakingPart)), ceilings[i])
	}
	return shares
}
