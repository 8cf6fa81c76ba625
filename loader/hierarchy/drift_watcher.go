package hierarchy

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"corral/internal/proc"
)

// maxWatches leaves most of the smallest fs.inotify.max_user_watches, 8192, to others.
const maxWatches = 2048

// watcher signals that some file of a set has changed. Without inotify it never does.
type watcher struct {
	changed proc.Nudge
	fd      int
	file    *os.File
	active  map[int]bool
}

func newWatcher() (*watcher, error) {
	w := &watcher{changed: proc.NewNudge()}
	var err error
	if w.fd, err = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK); err != nil {
		return w, os.NewSyscallError("inotify_init1", err)
	}
	w.file = os.NewFile(uintptr(w.fd), "inotify")
	go w.read()
	return w, nil
}

func (w *watcher) read() {
	buffer := make([]byte, 4096)
	for {
		n, err := w.file.Read(buffer)
		if err != nil {
			return
		}
		for offset := 0; offset < n; {
			event := (*unix.InotifyEvent)(unsafe.Pointer(&buffer[offset]))
			offset += unix.SizeofInotifyEvent + int(event.Len)
			// IN_IGNORED only confirms that a watch has ended.
			if event.Mask&unix.IN_IGNORED == 0 {
				w.changed.Send()
			}
		}
	}
}

// watch replaces the set, keeping the first maxWatches files that exist.
func (w *watcher) watch(files []watchedFile) {
	if w.file == nil {
		return
	}
	active, seen := map[int]bool{}, map[watchedFile]bool{}
	for _, f := range files {
		if len(active) < maxWatches && !seen[f] {
			if id, err := unix.InotifyAddWatch(w.fd, f.path, f.events); err == nil {
				active[id] = true
			}
			seen[f] = true
		}
	}
	for id := range w.active {
		if !active[id] {
			_, _ = unix.InotifyRmWatch(w.fd, uint32(id))
		}
	}
	w.active = active
}

func (w *watcher) drain() {
	select {
	case <-w.changed:
	default:
	}
}

func (w *watcher) close() {
	if w.file != nil {
		_ = w.file.Close()
	}
}
