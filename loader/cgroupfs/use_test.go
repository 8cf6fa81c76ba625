package cgroupfs

import "testing"

func TestALaggingStatNeverOverstatesUse(t *testing.T) {
	const stat = "anon 400\nfile 1100\nkernel 50\nshmem 100\ninactive_anon 400\nactive_file 300\ninactive_file 700\nslab_reclaimable 30\n"
	for name, c := range map[string]struct{ current, want int64 }{
		"up to date": {1550, 520}, "new page cache": {9000, 520}, "just freed": {1250, 220}, "all freed": {10, 0},
	} {
		if got := unreclaimable(c.current, stat); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
