package cgroupfs

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// evacuationTime allows for processes that are forking or exiting.
const evacuationTime = 10 * time.Second

// TaskFile lists a cgroup's threads.
func (m *Mount) TaskFile() string {
	if m.Version == 1 {
		return "tasks"
	}
	return "cgroup.threads"
}

// IsEmpty reports whether the cgroup has no process, nor on v2 any beneath it.
func (m *Mount) IsEmpty(cgroup string) bool {
	if m.Version == 1 {
		return len(m.Words(cgroup, m.TaskFile())) == 0
	}
	events := m.Words(cgroup, "cgroup.events")
	return len(events) >= 2 && events[0] == "populated" && events[1] == "0"
}

// RemoveIfEmpty takes Corral's own leaves with it. The kernel refuses if a process is inside.
func (m *Mount) RemoveIfEmpty(cgroup string) error {
	err := unix.Rmdir(m.Path(cgroup))
	if !errors.Is(err, unix.EBUSY) {
		return err
	}
	children := m.Children(cgroup)
	if len(children) == 0 || !m.IsEmpty(cgroup) || slices.ContainsFunc(children, func(child string) bool { return !IsInternal(child) }) {
		return err
	}
	for _, child := range children {
		_ = m.RemoveIfEmpty(child)
	}
	return unix.Rmdir(m.Path(cgroup))
}

// MoveAll repeats until the cgroup is empty, since its processes may fork meanwhile.
func (m *Mount) MoveAll(from, to string) error {
	// On v1 the threads of one process may be in different cgroups, and only these are to move.
	target := ProcsFile
	if m.Version == 1 {
		target = m.TaskFile()
	}
	for deadline, pause := time.Now().Add(evacuationTime), time.Duration(0); ; pause = 10 * time.Millisecond {
		tasks := m.Words(from, m.TaskFile())
		if len(tasks) == 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("task %s does not leave %s: %w", tasks[0], m.Path(from), unix.EBUSY)
		}
		time.Sleep(pause)
		for _, task := range tasks {
			// 0 stands for a task of another pid namespace, and writing it would move this one.
			if task == "0" {
				return fmt.Errorf("%s holds a process of another pid namespace: %w", m.Path(from), unix.EBUSY)
			}
			if err := m.Write(to, target, task); err != nil && !errors.Is(err, unix.ESRCH) {
				return &moveError{fmt.Sprintf("move task %s to %s: %s", task, m.Path(to), ExplainMoveError(m, to, err)), err}
			}
		}
	}
}

// moveError is a refused move, in words. It unwraps to the errno.
type moveError struct {
	text string
	err  error
}

func (e *moveError) Error() string { return e.text }
func (e *moveError) Unwrap() error { return e.err }

// Remove moves the processes of a cgroup that has no children into another, and removes it.
func (m *Mount) Remove(cgroup, into string) error {
	for deadline := time.Now().Add(evacuationTime); ; time.Sleep(10 * time.Millisecond) {
		if err := m.MoveAll(cgroup, into); err != nil {
			return err
		}
		switch err := unix.Rmdir(m.Path(cgroup)); {
		case err == nil, errors.Is(err, fs.ErrNotExist):
			return nil
		case !errors.Is(err, unix.EBUSY), m.HasChildren(cgroup), time.Now().After(deadline):
			return &fs.PathError{Op: "remove", Path: m.Path(cgroup), Err: err}
		}
	}
}
