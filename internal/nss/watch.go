package nss

import (
	"context"
	"errors"

	"github.com/fsnotify/fsnotify"
)

// Watch calls changed after /etc/passwd or /etc/group is written or replaced, until ctx ends.
func Watch(ctx context.Context, changed func()) error {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return err
	}
	if err := watcher.Add("/etc"); err != nil {
		return errors.Join(err, watcher.Close())
	}
	go func() {
		defer watcher.Close()
		for {
			select {
			case <-ctx.Done():
				return
			case err := <-watcher.Errors:
				if errors.Is(err, fsnotify.ErrEventOverflow) {
					changed()
				}
			case event := <-watcher.Events:
				if (event.Name == "/etc/passwd" || event.Name == "/etc/group") && event.Has(fsnotify.Create|fsnotify.Write) {
					changed()
				}
			}
		}
	}()
	return nil
}
