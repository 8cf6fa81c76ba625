//go:build !cgo

package cgroupfs

import (
	"time"

	"golang.org/x/sys/unix"
)

// RepeatMove repeats a move after each interval, until epoll has an event or a move fails or is slow.
// It returns how long all took, and the last unless that came late, when the lock may have gone cold.
func (p *Procs) RepeatMove(id, epoll int, interval, slow time.Duration, most int) (moves int, took, last time.Duration) {
	var ready [2]unix.EpollEvent
	for ; moves < most && last < slow; moves++ {
		ended := time.Now()
		events, _ := unix.EpollWait(epoll, ready[:], int(interval.Milliseconds()))
		began := time.Now()
		if events != 0 || p.Move(id) != nil {
			break
		}
		last = time.Since(began)
		if took += last; began.Sub(ended) > 2*interval {
			last = 0
		}
	}
	return moves, took, last
}
