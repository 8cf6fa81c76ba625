package daemon

import (
	"fmt"
	"io"
	"os"
	"time"

	"corral/internal/control"
	"corral/internal/pins"

	"golang.org/x/sys/unix"
)

// lockPatience covers a daemon that was just killed and has not finished exiting.
const lockPatience = time.Second

// lock keeps a second daemon from the state directory and from the pins. Only root can open
// either, since whoever can open a file can lock it.
type lock struct {
	state, pins *os.File
}

func openStateLock(stateDir string) (*os.File, error) {
	if err := os.MkdirAll(stateDir, 0o755); err != nil {
		return nil, err
	}
	return os.OpenFile(control.LockPath(stateDir), os.O_RDWR|os.O_CREATE, 0o600)
}

// acquireLock also records the pin directory in the lock file, for `corral unload`.
func acquireLock(stateDir, pinDir string) (*lock, error) {
	state, err := openStateLock(stateDir)
	if err != nil {
		return nil, err
	}
	l := &lock{state: state}
	if !retryFor(lockPatience, func() error { return tryLock(state) }) {
		err = fmt.Errorf("another daemon (pid %d) is using %s", holderOf(state), stateDir)
	} else if err = l.lockPins(pinDir); err == nil && pinDir != "" {
		// A full disk must not keep the daemon from starting.
		_ = state.Truncate(0)
		_, _ = state.WriteAt([]byte(pinDir), 0)
	}
	if err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

func (l *lock) lockPins(pinDir string) error {
	if pinDir == "" {
		return nil
	}
	err := pins.MakeDir(pinDir)
	if err == nil {
		l.pins, err = os.Open(pinDir)
	}
	if err == nil && !retryFor(lockPatience, func() error { return unix.Flock(int(l.pins.Fd()), unix.LOCK_EX|unix.LOCK_NB) }) {
		err = fmt.Errorf("another daemon is using %s", pinDir)
	}
	return err
}

func (l *lock) release() {
	_ = l.pins.Close()
	_ = l.state.Close()
}

// tryLock takes a POSIX lock, whose holder the kernel can name.
func tryLock(file *os.File) error {
	return unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart})
}

// holderOf returns 0 if no other process holds the lock.
func holderOf(file *os.File) int {
	query := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart}
	if unix.FcntlFlock(file.Fd(), unix.F_GETLK, &query) != nil || query.Type == unix.F_UNLCK {
		return 0
	}
	return int(query.Pid)
}

func retryFor(patience time.Duration, attempt func() error) bool {
	for deadline := time.Now().Add(patience); attempt() != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
