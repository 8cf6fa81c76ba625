package pins

import "testing"

func TestMapsHoldEveryTaskThatTheHostAllows(t *testing.T) {
	for _, c := range []struct {
		tasks         uint64
		divisor, want uint32
	}{{1000, 4, 4}, {32768, 4, 4}, {32768, 2, 2}, {32769, 4, 2}, {65536, 4, 2}, {65537, 4, 1}, {4194304, 4, 1}} {
		if got := shrinkingFor(c.tasks, c.divisor); got != c.want {
			t.Errorf("%d tasks, at most %d times: shrunk %d times, want %d", c.tasks, c.divisor, got, c.want)
		}
	}
}
