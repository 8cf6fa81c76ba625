package gate

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"
)

const (
	// recheckInterval finds what no directory shows, such as a mount over the path.
	recheckInterval = time.Second
	mostLinks       = 40
)

// marks keeps a fanotify mark on the file that each program's path leads to.
type marks struct {
	group   int
	watcher *fsnotify.Watcher
	changed func(cause string)
	byFile  atomic.Pointer[map[fileID][]Program]

	mu       sync.Mutex
	programs []Program
	// onTheWay has the paths on the way to the programs, through any links.
	onTheWay map[string]bool
	// successors may be about to take a program's place: package managers write a file beside it,
	// with a longer name, and rename that.
	successors map[string]Program
	cause      string
}

type fileID struct{ device, inode uint64 }

func newMarks(group int, changed func(cause string)) (*marks, error) {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return nil, fmt.Errorf("watch for upgrades of programs: %w", err)
	}
	m := &marks{group: group, watcher: watcher, changed: changed, successors: map[string]Program{}}
	m.byFile.Store(&map[fileID][]Program{})
	go m.follow()
	return m, nil
}

// guard returns why some program cannot be held, or "". One that does not exist yet can.
func (m *marks) guard(programs []Program) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.programs = programs
	clear(m.successors)
	m.cause = m.refresh()
	return m.cause
}

func (m *marks) follow() {
	for tick := time.Tick(recheckInterval); ; {
		select {
		case event := <-m.watcher.Events:
			if !event.Has(fsnotify.Create) || !m.concerns(event.Name) {
				continue
			}
		case err := <-m.watcher.Errors:
			if !errors.Is(err, fsnotify.ErrEventOverflow) {
				continue
			}
		case <-tick:
		}
		m.mu.Lock()
		if cause := m.refresh(); cause != m.cause {
			m.cause = cause
			m.changed(cause)
		}
		m.mu.Unlock()
	}
}

func (m *marks) concerns(path string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.onTheWay[path] {
		return true
	}
	for _, program := range m.programs {
		file, _ := filepath.EvalSymlinks(program.Path)
		suffix, extends := strings.CutPrefix(path, file)
		if file != "" && extends && suffix != "" && strings.ContainsAny(suffix[:1], ".;~") && !strings.Contains(suffix, "/") {
			m.successors[path] = program
			return true
		}
	}
	return false
}

// refresh describes a file before it marks it, so that no event finds it unknown.
func (m *marks) refresh() (cause string) {
	byFile, opened := map[fileID][]Program{}, map[int]string{}
	m.onTheWay = map[string]bool{}
	open := func(path string, program Program) error {
		file, id, err := openProgram(path)
		if err == nil {
			byFile[id], opened[file] = append(byFile[id], program), path
		}
		return err
	}
	// First, since they are renamed to the others.
	for path, program := range m.successors {
		if open(path, program) != nil {
			delete(m.successors, path)
		}
	}
	for _, program := range m.programs {
		m.watchWayTo(program.Path, mostLinks)
		if err := open(program.Path, program); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
			cause = cmp.Or(cause, fmt.Sprintf("%s: %v", program.Path, err))
		}
	}
	m.byFile.Store(&byFile)
	for file, path := range opened {
		if err := unix.FanotifyMark(m.group, unix.FAN_MARK_ADD, unix.FAN_OPEN_EXEC_PERM, file, ""); err != nil {
			cause = cmp.Or(cause, fmt.Sprintf("the kernel cannot hold the execs of %s: %v", path, err))
		}
		_ = unix.Close(file)
	}
	return cause
}

// openProgram opens it as the kernel will for each event. If that fails, so does the exec.
func openProgram(path string) (file int, id fileID, err error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return 0, id, err
	} else if stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return 0, id, errors.New("it is not a regular file")
	}
	if file, err = unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Fstat(file, &stat)
	}
	return file, fileID{stat.Dev, stat.Ino}, err
}

// watchWayTo watches each directory in which a new entry would change where the path leads.
func (m *marks) watchWayTo(path string, links int) {
	dir, names := "/", strings.Split(strings.TrimPrefix(path, "/"), "/")
	for i, name := range names {
		if !slices.Contains(m.watcher.WatchList(), dir) {
			_ = m.watcher.Add(dir)
		}
		next := filepath.Join(dir, name)
		m.onTheWay[next] = true
		if target, err := os.Readlink(next); err == nil && links > 0 {
			if !filepath.IsAbs(target) {
				target = filepath.Join(dir, target)
			}
			m.watchWayTo(filepath.Join(append([]string{target}, names[i+1:]...)...), links-1)
			return
		}
		dir = next
	}
}

// programsOf returns those that lead to an open file. If none does any more, it drops the mark.
func (m *marks) programsOf(file int) []Program {
	var stat unix.Stat_t
	_ = unix.Fstat(file, &stat)
	id := fileID{stat.Dev, stat.Ino}
	if programs := (*m.byFile.Load())[id]; len(programs) > 0 || !m.mu.TryLock() {
		return programs
	}
	defer m.mu.Unlock()
	programs := (*m.byFile.Load())[id]
	if len(programs) == 0 {
		_ = unix.FanotifyMark(m.group, unix.FAN_MARK_REMOVE, unix.FAN_OPEN_EXEC_PERM, file, "")
	}
	return programs
}
