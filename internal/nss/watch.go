package nss

import (
	"bytes"
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Watch calls changed after /etc/passwd or /etc/group is written or replaced, until ctx ends.
func Watch(ctx context.Context, changed func()) error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return err
	}
	events := os.NewFile(uintptr(fd), "inotify")
	if _, err := unix.InotifyAddWatch(fd, "/etc", unix.IN_CLOSE_WRITE|unix.IN_MOVED_TO); err != nil {
		return errors.Join(err, events.Close())
	}
	context.AfterFunc(ctx, func() { _ = events.Close() })
	go func() {
		buffer := make([]byte, 4096)
		for {
			n, err := events.Read(buffer)
			if err != nil {
				return
			}
			// A false hit on another name costs only a refresh.
			if bytes.Contains(buffer[:n], []byte("passwd\x00")) || bytes.Contains(buffer[:n], []byte("group\x00")) {
				changed()
			}
		}
	}()
	return nil
}
