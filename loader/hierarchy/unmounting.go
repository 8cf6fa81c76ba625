package hierarchy

import (
	"errors"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"corral/rules/cgconfig"
)

func (tx *transaction) unmountEntry(entry *cgconfig.Mount) {
	dir := resolveLinks(entry.Dir)
	m := tx.mounts.containing(dir)
	if m == nil || !m.isAt(dir) {
		return
	}
	r := m.loadRecord("/")
	last := len(m.Aliases) == 0 && m.Version == 1
	switch children := m.Children("/"); {
	case isWithin(dir, standardDir) && !slices.Contains(r.Mounted, dir):
		tx.ds.Notef(entry.Position, "%s stays mounted, since the system mounted it", dir)
		return
	case last && len(children) > 0 && !tx.dry:
		tx.ds.Warnf(entry.Position, "%s stays mounted, since it still holds %s", dir, path.Base(children[0]))
		return
	}
	r.Mounted = slices.DeleteFunc(r.Mounted, func(point string) bool { return point == dir })
	tx.saveRecord(m, "/", r)
	err := tx.do("unmount "+dir, func() error { return tx.unmount(dir) }, nil)
	if err != nil {
		tx.ds.Errorf(entry.Position, "unmount %s: %v", dir, err)
	} else if !tx.dry {
		tx.mounts, _ = Detect()
	}
}

// awaitRelease waits for the kernel to finish with removed groups. A v1 hierarchy that is
// unmounted before then lives on unseen, and keeps its controllers.
func (m *Mount) awaitRelease() {
	for deadline := time.Now().Add(2 * time.Second); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		table, _ := readFile("/proc/cgroups")
		busy := false
		for line := range strings.Lines(table) {
			fields := strings.Fields(line)
			busy = busy || len(fields) > 2 && m.Has(fields[0]) && fields[2] != "1"
		}
		if !busy {
			return
		}
	}
}

// unmount detaches a mount that someone's working directory keeps busy.
func (tx *transaction) unmount(dir string) error {
	if m := tx.mounts.containing(dir); m != nil && m.Version == 1 && len(m.Aliases) == 0 {
		m.awaitRelease()
	}
	err := unix.Unmount(dir, unix.UMOUNT_NOFOLLOW)
	if errors.Is(err, unix.EBUSY) {
		return unix.Unmount(dir, unix.UMOUNT_NOFOLLOW|unix.MNT_DETACH)
	}
	return err
}
