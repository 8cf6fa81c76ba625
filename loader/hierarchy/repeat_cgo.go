//go:build cgo

package hierarchy

/*
#include <stdio.h>
#include <sys/epoll.h>
#include <unistd.h>

static int move_until_event(int file, int id, int poll, int interval_ms, int most)
{
	struct epoll_event ready[2];
	char text[16];
	int length = snprintf(text, sizeof(text), "%d", id), moves = 0;

	while (moves < most && !epoll_wait(poll, ready, 2, interval_ms) && write(file, text, length) > 0)
		moves++;
	return moves;
}
*/
import "C"

import "time"

// MoveUntilEvent repeats a move after each interval, until the epoll descriptor has an event or
// the move fails, and returns how often. It is C because each return to Go wakes the runtime's
// monitor thread, which doubles the cost.
func (p *Procs) MoveUntilEvent(id, epoll int, interval time.Duration, most int) (moves int) {
	return int(C.move_until_event(C.int(p.fd), C.int(id), C.int(epoll), C.int(interval.Milliseconds()), C.int(most)))
}
