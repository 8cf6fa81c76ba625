//go:build !cgo

package hierarchy

import (
	"time"

	"golang.org/x/sys/unix"
)

// MoveUntilEvent repeats a move after each interval, until the epoll descriptor has an event or
// the move fails, and returns how often.
func (p *Procs) MoveUntilEvent(id, epoll int, interval time.Duration, most int) (moves int) {
	var ready [2]unix.EpollEvent
	for ; moves < most; moves++ {
		if events, _ := unix.EpollWait(epoll, ready[:], int(interval.Milliseconds())); events != 0 || p.Move(id) != nil {
			break
		}
	}
	return moves
}
