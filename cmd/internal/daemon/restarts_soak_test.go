//go:build soak

package daemon_test

import "testing"

//guest:only newest-preempt
func TestTwentyStartsInARow(t *testing.T) { startInARow(t, 20) }
