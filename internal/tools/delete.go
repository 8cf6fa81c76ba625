package tools

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"corral/loader/hierarchy"
)

// Delete is cgdelete: processes go to the parent of the named group.
func (h *Host) Delete(groups []string, recursive bool) error {
	specs, err := h.parseSpecs(groups)
	if err != nil {
		return err
	}
	var errs []error
	// Controllers that share a hierarchy name one directory.
	done := map[string]bool{}
	for _, s := range specs {
		for _, m := range s.mounts {
			if dir := m.Path(s.cgroup); !done[dir] {
				done[dir] = true
				errs = append(errs, deleteGroup(m, s.cgroup, recursive))
			}
		}
	}
	return errors.Join(errs...)
}

func deleteGroup(m *hierarchy.Mount, cgroup string, recursive bool) error {
	doomed := m.Subtree(cgroup)
	switch {
	case len(doomed) == 0:
		return fmt.Errorf("%s: %w", m.Path(cgroup), fs.ErrNotExist)
	case cgroup == "/" && !recursive:
		return nil
	case cgroup == "/":
		doomed = doomed[1:]
	case !recursive && slices.ContainsFunc(doomed[1:], func(child string) bool { return !hierarchy.IsInternal(child) }):
		return fmt.Errorf("%s has child groups; -r removes them too: %w", m.Path(cgroup), unix.EBUSY)
	}
	for _, victim := range slices.Backward(doomed) {
		into := path.Dir(cgroup)
		if m.CountProcesses(victim) > 0 {
			into = m.Entrance(into)
		}
		if err := m.Remove(victim, into); err != nil {
			return err
		}
	}
	return nil
}
