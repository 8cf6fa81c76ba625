package mover

import (
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// idleThread is there to be moved, since a thread that moves itself skips the lock: as 0, and on
// some kernels by its id too.
type idleThread struct {
	id      int
	release chan struct{}
}

// startIdleThread never gives the first thread, whose cgroup counts as that of the whole process.
func startIdleThread() *idleThread {
	t := &idleThread{id: os.Getpid(), release: make(chan struct{})}
	ids := make(chan int)
	for t.id == os.Getpid() {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			ids <- unix.Gettid()
			<-t.release
		}()
		t.id = <-ids
	}
	return t
}
