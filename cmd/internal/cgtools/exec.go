package cgtools

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync"

	"corral/loader"
)

const changeFailed = "cgroup change of group failed"

// Exec is cgexec. It returns only if it fails.
func (h *Host) Exec(args []string, flags PlaceFlags) error {
	if len(args) == 0 {
		return Usagef("name a command")
	}
	p, err := h.newPlacer(flags)
	if errors.As(err, new(missingController)) {
		return head(failure{err, statusNotAllowed}, changeFailed)
	} else if err != nil {
		return err
	}
	if p.request.Sticky == nil {
		p.request.Sticky = new(loader.StickySelf)
	}
	if program, err := exec.LookPath(args[0]); err == nil || errors.Is(err, exec.ErrDot) {
		p.request.Command, _ = filepath.Abs(program)
	}

	spareThreads()
	if err := p.place(os.Getpid()); err != nil {
		return head(err, changeFailed)
	}
	err = execAsStarted(args)
	return head(failf(statusGaveUp, "%s: %w", args[0], err), "exec failed:%s", strerrorOf(err))
}

// spareThreads starts the threads that the Go runtime may want later. It dies if it cannot start
// one, and the group that this process is about to enter may have a small pids.max.
func spareThreads() {
	const spares = 3
	debug.SetGCPercent(-1)
	var locked, done sync.WaitGroup
	locked.Add(spares)
	for range spares {
		done.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
		})
	}
	done.Wait()
}
