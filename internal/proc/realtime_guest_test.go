//go:build guest

package proc_test

import (
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/internal/proc"
)

var garbage []byte

//guest:only counted
func TestAFavouredThreadNeverSpinsOnTheOnlyCPU(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(8))
	end, done := time.Now().Add(2*time.Second), make(chan error)
	go func() {
		err := proc.TakeRealTimeThread()
		for time.Now().Before(end) {
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 100_000}, nil)
			garbage = make([]byte, 1<<10)
		}
		done <- err
	}()
	var longest time.Duration
	for began := time.Now(); began.Before(end); began = time.Now() {
		runtime.GC()
		longest = max(longest, time.Since(began))
	}
	if guest.Must(t, <-done); longest > 300*time.Millisecond {
		t.Errorf("the other threads stood still for %v", longest)
	}
}
