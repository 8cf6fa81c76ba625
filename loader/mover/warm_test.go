package mover

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestTheWarmerStandsBackLongerEachTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w warmer
		for _, want := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
			if w.standBack(); time.Until(w.retreatEnds) != want*time.Second {
				t.Fatalf("it stands back for %v, want %d s", time.Until(w.retreatEnds), want)
			}
			time.Sleep(w.retreat)
		}
		time.Sleep(2 * longestRetreat)
		if w.standBack(); w.retreat != firstRetreat {
			t.Errorf("after a quiet spell it stands back for %v", w.retreat)
		}
	})
}
