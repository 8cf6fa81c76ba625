//go:build !cgo

package cgroupfs

import (
	"time"

	"golang.org/x/sys/unix"
)

// RepeatMove repeats a move until epoll has an event; see hierarchy.Procs.RepeatMove.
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
