package hierarchy

import (
	"errors"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// unmountEntry leaves a mount that is the system's, or still has groups.
func unmountEntry(tx *transaction, entry *cgconfig.Mount) {
	dir := resolveLinks(entry.Dir)
	m := containing(tx.mounts, dir)
	if m == nil || !m.IsAt(dir) {
		return
	}
	r := cgroupfs.LoadRecord(m.Path("/"))
	last := len(m.Aliases) == 0 && m.Version == 1
	switch children := m.Children("/"); {
	case cgroupfs.IsWithin(dir, standardDir) && !slices.Contains(r.Mounted, dir):
		tx.diagnostics.Notef(entry.Position, "%s stays mounted, since the system mounted it", dir)
		return
	case last && len(children) > 0 && !tx.dry:
		tx.diagnostics.Warnf(entry.Position, "%s stays mounted, since it still holds %s", dir, path.Base(children[0]))
		return
	}
	r.Mounted = slices.DeleteFunc(r.Mounted, func(point string) bool { return point == dir })
	tx.saveRecord(m, "/", r)
	err := tx.do("unmount "+dir, func() error { return unmount(tx, dir) }, nil)
	if err != nil {
		tx.diagnostics.Errorf(entry.Position, "unmount %s: %v", dir, err)
	} else if !tx.dry {
		tx.mounts, _ = cgroupfs.Detect()
	}
}

// awaitRelease waits for the kernel to finish with removed groups. A v1 hierarchy that is
// unmounted before then lives on unseen, and keeps its controllers.
func awaitRelease(m *cgroupfs.Mount) {
	for deadline := time.Now().Add(2 * time.Second); time.Now().Before(deadline) && m.HasGroups(); {
		time.Sleep(20 * time.Millisecond)
	}
}

// unmount detaches a mount that someone's working directory keeps busy.
func unmount(tx *transaction, dir string) error {
	if m := containing(tx.mounts, dir); m != nil && m.Version == 1 && len(m.Aliases) == 0 {
		awaitRelease(m)
	}
	err := unix.Unmount(dir, unix.UMOUNT_NOFOLLOW)
	if errors.Is(err, unix.EBUSY) {
		return unix.Unmount(dir, unix.UMOUNT_NOFOLLOW|unix.MNT_DETACH)
	}
	return err
}
