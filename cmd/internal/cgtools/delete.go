package cgtools

import (
	"errors"
	"fmt"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
)

// Delete is cgdelete: processes go to the parent of the named group.
func (h *Host) Delete(groups []string, recursive bool) error {
	if len(groups) == 0 {
		return Usagef("name a group")
	}
	specs, err := h.parseSpecs(groups)
	if missing, is := errors.AsType[missingController](err); is {
		return head(failure{err, statusFailed}, "cgdelete: controller %s can't be added", missing.controller)
	} else if err != nil {
		return err
	}
	var errs []error
	// Controllers that share a hierarchy name one directory.
	done := map[string]bool{}
	for _, s := range specs {
		for _, m := range s.mounts {
			if dir := m.Path(s.cgroup); !done[dir] {
				done[dir] = true
				if err := h.deleteGroup(m, s, recursive); err != nil {
					errs = append(errs, head(failure{err, statusOther}, "cgdelete: cannot remove group '%s': %s", s.name, strerrorOf(err)))
				} else if s.cgroup != "/" {
					h.warnIfRemade(m, s.cgroup)
				}
			}
		}
	}
	return errors.Join(errs...)
}

func (h *Host) deleteGroup(m *cgroupfs.Mount, s spec, recursive bool) error {
	// The top stays, whether that is the root or the default scope.
	cgroup, isTop := s.cgroup, s.cgroup == "/" || path.Join("/", s.name) == "/"
	doomed := m.Subtree(cgroup)
	switch {
	case len(doomed) == 0:
		return fmt.Errorf("%s: %w", m.Path(cgroup), unix.ENOENT)
	case isTop && !recursive:
		return nil
	case isTop:
		doomed = slices.DeleteFunc(doomed[1:], func(child string) bool {
			return cgroupfs.IsInternal(child) && path.Dir(child) == cgroup && cgroup != "/"
		})
	case !recursive && slices.ContainsFunc(doomed[1:], func(child string) bool { return !cgroupfs.IsInternal(child) }):
		return fmt.Errorf("%s has child groups; -r removes them too: %w", m.Path(cgroup), unix.EBUSY)
	}
	for _, victim := range slices.Backward(doomed) {
		into := path.Dir(cgroup)
		if isTop {
			into = cgroup
		}
		if m.CountProcesses(victim) > 0 {
			into = m.Entrance(into)
		}
		if err := m.Remove(victim, into); err != nil {
			return err
		}
	}
	return nil
}
