package proc

import (
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const highestNice, favouredNice, shortestSliceNs = -20, -19, 100_000

var forbidden atomic.Pointer[error]

// changing keeps Favour from undoing takeThread.
var changing sync.Mutex

// ForbidRealTime makes every later request fail for that reason.
func ForbidRealTime(reason error) { forbidden.Store(&reason) }

// TakeRealTimeThread binds the goroutine to its thread for good, so that the priority ends with it.
// After an error the thread is an ordinary one.
func TakeRealTimeThread() error {
	// Go's runtime waits for another thread by sched_yield, which gives way to no ordinary one. With no
	// second CPU to run that, the machine would stand still for a second.
	if runtime.NumCPU() == 1 {
		return takeThread(unix.SchedAttr{Nice: highestNice, Runtime: shortestSliceNs})
	}
	return takeThread(unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1})
}

// TakeUrgentThread gives a thread for C code, which goes before those of TakeRealTimeThread.
func TakeUrgentThread() error {
	return takeThread(unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 2})
}

func takeThread(attr unix.SchedAttr) error {
	runtime.LockOSThread()
	if reason := forbidden.Load(); reason != nil {
		return *reason
	}
	changing.Lock()
	defer changing.Unlock()
	attr.Flags = unix.SCHED_FLAG_RESET_ON_FORK
	return unix.SchedSetAttr(0, &attr, 0)
}

// Favour gives the process's ordinary threads a high priority, or takes that
// back. A real-time goroutine still waits for them, for a lock or a garbage collection. Threads and
// children that are made later do not inherit it.
func Favour(on bool) {
	changing.Lock()
	defer changing.Unlock()
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		now, err := unix.SchedGetAttr(id, 0)
		if err != nil || now.Policy != unix.SCHED_NORMAL || now.Nice == highestNice || on == (now.Nice == favouredNice) {
			continue
		}
		attr := unix.SchedAttr{Flags: unix.SCHED_FLAG_RESET_ON_FORK}
		if on {
			attr.Nice = favouredNice
		}
		_ = unix.SchedSetAttr(id, &attr, 0)
	}
}
