package freezer

import (
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/hook"
	"corral/internal/proc"
)

// interrupting are the signals by which a user ends or stops a job. A frozen process gets them
// only if they kill it.
const interrupting = 1<<(unix.SIGHUP-1) | 1<<(unix.SIGINT-1) | 1<<(unix.SIGQUIT-1) | 1<<(unix.SIGTERM-1) |
	1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1)

const (
	// After a few, each interruption is heeded twice as late, so that signals are no way round a limit.
	promptInterruptions    = 3
	firstInterruptionDelay = 500 * time.Millisecond
)

// interruptions are those of one paused process.
type interruptions struct {
	count int
	next  time.Time
}

// isInterrupted reports whether a process has such a signal waiting.
func isInterrupted(process *hook.Identity) bool {
	status, _ := proc.ReadStatus(int(process.Pid))
	return status.PendingSignals&interrupting != 0
}

// heed reports whether the process should be thawed, to take a signal.
func (i *interruptions) heed(process *hook.Identity) bool {
	if time.Now().Before(i.next) || !isInterrupted(process) {
		return false
	}
	if i.count++; i.count > promptInterruptions {
		i.next = time.Now().Add(firstInterruptionDelay << min(i.count-promptInterruptions, maxDoublings))
	}
	return true
}
