//go:build cgo

package cgroupfs

/*
#include <stdbool.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

struct repeated {
	int moves;
	long long took, last;
};

static long long now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static struct repeated repeat_move(int file, int id, int poll, int interval_ms, int most, long long slow)
{
	struct epoll_event ready[2];
	struct repeated done = {};
	char text[16];
	int length = snprintf(text, sizeof(text), "%d", id);
	long long ended = now();

	while (done.moves < most && done.last < slow && !epoll_wait(poll, ready, 2, interval_ms)) {
		long long began = now();

		if (write(file, text, length) < 0)
			break;
		done.moves++;
		bool punctual = began - ended < 2000000LL * interval_ms;

		ended = now();
		done.took += ended - began;
		done.last = punctual ? ended - began : 0;
	}
	return done;
}
*/
import "C"

import "time"

// RepeatMove repeats a move after each interval, until epoll has an event or a move fails or is slow.
// It returns how long all took, and the last unless that came late, when the lock may have gone cold.
// It is C because each return to Go wakes the runtime's monitor thread, which doubles the cost.
func (p *Procs) RepeatMove(id, epoll int, interval, slow time.Duration, most int) (moves int, took, last time.Duration) {
	done := C.repeat_move(C.int(p.fd), C.int(id), C.int(epoll), C.int(interval.Milliseconds()), C.int(most), C.longlong(slow))
	return int(done.moves), time.Duration(done.took), time.Duration(done.last)
}
