//go:build soak

package daemon_test

import "testing"

//guest:only newest-preempt
func TestTwentyStartsInARow(t *testing.T) { startInARow(t, 20) }

func TestV2KilledAtThirtyRandomMoments(t *testing.T) { killAtRandomMoments(t, 30) }
