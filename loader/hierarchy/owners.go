package hierarchy

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"corral/internal/nss"
	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

var noOwner = cgconfig.Owner{UID: -1, GID: -1}

// ownerOf returns the half that governs a file; "" is the directory.
func ownerOf(m *cgroupfs.Mount, owners *cgconfig.Owners, file string) (cgconfig.Owner, cgconfig.Mode) {
	switch {
	case owners == nil:
		return noOwner, ""
	case file == "":
		return owners.Admin, owners.Admin.DirMode
	case m.Version == 1 && file == "tasks":
		return owners.Task, owners.Task.FileMode
	case m.Version == 2 && (file == cgroupfs.ProcsFile || file == "cgroup.threads"):
		// libcgroup gives these to admin, so a file with no task block keeps its meaning.
		owner := ownerOr(owners.Task, owners.Admin)
		return owner, owner.FileMode
	}
	return owners.Admin, owners.Admin.FileMode
}

func setOwners(tx *transaction, n *node) error {
	if n.owners == nil && n.record.Owners == nil {
		return nil
	}
	var undo []func() error
	changes := 0
	if tx.dry && tx.made[n.place()] {
		changes++
	}
	var failure error
	for _, file := range append([]string{""}, n.mount.Files(n.cgroup)...) {
		stat, err := n.mount.Stat(n.cgroup, file)
		if err != nil {
			continue
		}
		was := fileAccess{int(stat.Uid), int(stat.Gid), stat.Mode & 0o777}
		want := accessFor(n, file, was)
		if want == was {
			continue
		}
		if changes++; tx.dry {
			break
		}
		undo = append(undo, func() error { return was.apply(n.file(file), want) })
		if err := want.apply(n.file(file), was); err != nil && !errors.Is(err, fs.ErrNotExist) {
			failure = fmt.Errorf("set the owner and mode of %s: %w", n.file(file), err)
			break
		}
	}
	if changes > 0 {
		what := fmt.Sprintf("set owners of %s to %s", n.mount.Path(n.cgroup), describeOwners(n.owners))
		tx.changes = append(tx.changes, what)
		for _, restore := range undo {
			tx.onUndo(what, restore)
		}
	}
	n.record.Owners = n.owners
	return failure
}

type fileAccess struct {
	uid, gid int
	mode     uint32
}

func (a fileAccess) apply(path string, now fileAccess) error {
	if a.uid != now.uid || a.gid != now.gid {
		if err := unix.Chown(path, a.uid, a.gid); err != nil {
			return err
		}
	}
	if a.mode == now.mode {
		return nil
	}
	return unix.Chmod(path, a.mode)
}

// accessFor gives back to root, and to the kernel's mode, what the configuration no longer sets.
func accessFor(n *node, file string, access fileAccess) fileAccess {
	owner, mode := ownerOf(n.mount, n.owners, file)
	oldOwner, oldMode := ownerOf(n.mount, n.record.Owners, file)
	if owner.UID >= 0 || oldOwner.UID >= 0 {
		access.uid = max(owner.UID, 0)
	}
	if owner.GID >= 0 || oldOwner.GID >= 0 {
		access.gid = max(owner.GID, 0)
	}
	// The owner's bits say what the file can do at all, so they mask the mode.
	able := cmp.Or(n.record.Modes[file], access.mode) >> 6
	switch {
	case mode != "":
		if able&^(mode.Bits()>>6) != 0 && n.record.Modes[file] == 0 {
			if n.record.Modes == nil {
				n.record.Modes = map[string]uint32{}
			}
			n.record.Modes[file] = access.mode
		}
		access.mode = mode.Bits() & (able * 0o111)
	case oldMode != "":
		access.mode = 0o755 & (able * 0o111)
	}
	return access
}

func describeOwners(owners *cgconfig.Owners) string {
	if owners == nil {
		return "the defaults"
	}
	half := func(owner cgconfig.Owner) string {
		text := strings.ReplaceAll(fmt.Sprintf("%d:%d", owner.UID, owner.GID), "-1", "-")
		if owner.DirMode != "" {
			text += " dperm " + string(owner.DirMode)
		}
		if owner.FileMode != "" {
			text += " fperm " + string(owner.FileMode)
		}
		return text
	}
	return fmt.Sprintf("task %s, admin %s", half(owners.Task), half(owners.Admin))
}

// mergeOwners lets the later block win, field by field. Either may be nil.
func mergeOwners(earlier, later *cgconfig.Owners) *cgconfig.Owners {
	if earlier == nil || later == nil {
		return cmp.Or(earlier, later)
	}
	return &cgconfig.Owners{Task: ownerOr(later.Task, earlier.Task), Admin: ownerOr(later.Admin, earlier.Admin)}
}

// ownerOr fills in the fields that an owner leaves open.
func ownerOr(owner, fallback cgconfig.Owner) cgconfig.Owner {
	if owner.UID < 0 {
		owner.UID = fallback.UID
	}
	if owner.GID < 0 {
		owner.GID = fallback.GID
	}
	owner.FileMode, owner.DirMode = cmp.Or(owner.FileMode, fallback.FileMode), cmp.Or(owner.DirMode, fallback.DirMode)
	return owner
}

// resolveOwners looks up the names in each perm block, which may block.
func resolveOwners(config *cgconfig.Config, ds *source.Diagnostics) map[*cgconfig.Group]*cgconfig.Owners {
	resolver := cgconfig.Resolver{Accounts: nss.System{}, Diagnostics: ds}
	owners := map[*cgconfig.Group]*cgconfig.Owners{}
	for _, group := range slices.Concat(config.Groups, config.Templates) {
		owners[group] = resolver.Resolve(group.Perm)
	}
	return owners
}
