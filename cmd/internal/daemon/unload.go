package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting"
	"corral/internal/nss"
	"corral/loader"
	"corral/loader/hierarchy"
	"corral/loader/systemd"
)

const stopPatience = 10 * time.Second

// Unload stops the daemon if one runs, then detaches and unpins everything and releases every
// limit. Without a pin directory it takes the one that the last daemon used.
func Unload(stateDir, pinDir string) (stoppedPID int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("this needs root, to remove BPF programs")
	}
	state, err := openStateLock(stateDir)
	if err != nil {
		return 0, err
	}
	l := &lock{state: state}
	defer l.release()
	if stoppedPID, err = evict(state); err != nil {
		return 0, err
	}
	recorded, _ := io.ReadAll(state)
	pinDir = cmp.Or(pinDir, string(recorded), DefaultPinDir)
	if _, err := os.Stat(pinDir); errors.Is(err, fs.ErrNotExist) {
		pinDir = ""
	}
	if err := l.lockPins(pinDir); err != nil {
		return stoppedPID, err
	}
	err = errors.Join(loader.Unload(pinDir), accounting.Unload(stateDir, pinDir), hierarchy.ReleaseLimits(stateDir), systemd.Release(stateDir), nss.Forget(stateDir))
	if pinDir != "" {
		// It stays if it is a mount point, or holds something of someone else's.
		_ = os.Remove(pinDir)
	}
	if err == nil {
		err = state.Truncate(0)
	}
	return stoppedPID, err
}

// evict takes the lock from a running daemon. A signal reaches one that a bad rule has made deaf.
func evict(state *os.File) (stoppedPID int, err error) {
	for _, signal := range []unix.Signal{unix.SIGTERM, unix.SIGKILL} {
		if pid := holderOf(state); pid != 0 {
			// FindProcess takes a pidfd; asking again proves that it is the holder's.
			if holder, err := os.FindProcess(pid); err == nil && holderOf(state) == pid {
				stoppedPID = pid
				_ = holder.Signal(signal)
				_ = holder.Signal(unix.SIGCONT)
			}
		}
		if retryFor(stopPatience, func() error { return tryLock(state) }) {
			return stoppedPID, nil
		}
	}
	return 0, fmt.Errorf("the daemon (pid %d) does not stop", holderOf(state))
}
