package systemd

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func sum(values []float64) (total float64) {
	for _, value := range values {
		total += value
	}
	return total
}

func TestSharesOfARateUseTheAmountAndNoMore(t *testing.T) {
	const amount, rounding = 1000, 1e-6
	random := rand.New(rand.NewPCG(2, 7))
	for range 10_000 {
		demands := make([]float64, 1+random.IntN(9))
		ceilings := slices.Clone(demands)
		for i := range demands {
			demands[i], ceilings[i] = float64(random.IntN(3)*random.IntN(amount)), float64(1+random.IntN(2*amount))
		}
		shares := divideRate(amount, demands, ceilings)
		if math.Abs(sum(shares)-min(amount, sum(ceilings))) > rounding {
			t.Fatalf("%v under %v get %v", demands, ceilings, shares)
		}
		for i, share := range shares {
			if share <= 0 || share > ceilings[i]+rounding || share+rounding < min(demands[i], ceilings[i], amount/float64(len(shares))) {
				t.Fatalf("%v under %v get %v", demands, ceilings, shares)
			}
		}
	}
}

// simulate returns what members with those needs use at each step.
func simulate(amount float64, steps int, needs func(step int) []float64) (uses [][]float64) {
	count := len(needs(0))
	ceilings := slices.Repeat([]float64{amount}, count)
	demands := slices.Clone(ceilings)
	for step := range steps {
		shares, used := divideRate(amount, demands, ceilings), needs(step)
		for i, need := range used {
			used[i] = min(need, shares[i])
			demands[i] = nextDemand(demands[i], shares[i], used[i], amount, need > shares[i])
		}
		uses = append(uses, used)
	}
	return uses
}

func TestSharesFollowDemand(t *testing.T) {
	const amount, hog, wakes = 100, 400, 50
	uses := simulate(amount, 2*wakes, func(step int) []float64 { return []float64{hog, 10, float64(step / wakes * hog)} })
	if before := uses[wakes-1]; before[0] < 87 || before[1] != 10 {
		t.Errorf("a hog, a light and an idle member use %v", before)
	}
	if after := uses[wakes+4]; math.Abs(after[0]-after[2]) > 1 || after[1] != 10 || sum(after) < 98 {
		t.Errorf("five steps after the third has woken they use %v", after)
	}
}

func TestEachMemberMayHaveTheMemoryThatOthersLeave(t *testing.T) {
	full := []float64{160, 160}
	if shares := divideLevel(160, []float64{100, 20}, full, []float64{160, 50}); !slices.Equal(shares, []float64{140, 50}) {
		t.Errorf("the shares are %v", shares)
	}
	// Both grew at once, and take all that they are given.
	uses, shares := []float64{120, 90}, full
	for range 20 {
		shares = divideLevel(160, uses, shares, full)
		uses = shares
	}
	if !slices.Equal(shares, []float64{130, 100}) {
		t.Errorf("over the amount, the shares creep to %v", shares)
	}
}
