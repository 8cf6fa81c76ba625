package hierarchy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

func reportRefusal(tx *transaction, a *assignment) {
	n, at := a.node, a.From.Position
	stat, statErr := n.mount.Stat(n.cgroup, a.File)
	switch absent := statErr != nil; {
	case n.request.Pattern != "" && !n.mount.Exists(n.cgroup):
		// Someone has just removed this template group; the next placement makes it again.
	case a.reset:
		tx.diagnostics.Warnf(at, "cannot reset %s to %q: %v", n.file(a.File), a.Text(a.Value), cgroupfs.ErrnoOf(a.err))
	case a.inherited:
		tx.diagnostics.Warnf(at, "%s cannot take its parent's value %q: %v", n.file(a.File), a.Value, cgroupfs.ErrnoOf(a.err))
	case absent && cgconfig.IsSetting(a.File) && n.cgroup == "/":
		tx.diagnostics.Warnf(at, "%s is ignored: the root cgroup has no %s", a.From, a.File)
	case absent && cgconfig.IsSetting(a.File):
		tx.diagnostics.Warnf(at, "%s is ignored: this kernel has no %s in %s", a.From, a.File, n.mount.Dir)
	case absent:
		tx.diagnostics.Errorf(at, "%s: there is no such setting in %s%s", a.From, n.mount.Dir, source.Suggest(a.File, n.mount.Files(n.cgroup)))
	case stat.Mode&0o222 == 0 && !cgconfig.IsSetting(a.File):
		tx.diagnostics.Warnf(at, "%s is ignored: the file is read-only", a.From)
	case errors.Is(a.err, unix.EOPNOTSUPP) && a.File != "cgroup.type", a.File == "memory.use_hierarchy":
		tx.diagnostics.Warnf(at, "%s is ignored: this kernel does not support it", a.From)
	default:
		tx.diagnostics.Errorf(at, "%s: write %q to %s: %v%s", a.From, a.Text(a.Value), n.file(a.File), cgroupfs.ErrnoOf(a.err), a.likelyCause())
	}
}

// likelyCause adds what the errno alone does not say.
func (a *assignment) likelyCause() string {
	m, v1 := a.node.mount, a.node.mount.Version == 1
	switch {
	case errors.Is(a.err, fs.ErrPermission) && os.Geteuid() != 0:
		return ""
	case errors.Is(a.err, unix.ENODEV) && a.Entry != "":
		return fmt.Sprintf(" (%s is not a whole disk or an interface of this machine)", a.Entry)
	case a.File == "cpuset.cpus" || a.File == "cpuset.mems":
		effective, what := a.File+".effective", "CPUs"
		if v1 {
			effective = a.File
		}
		if a.File == "cpuset.mems" {
			what = "memory nodes"
		}
		available, _ := m.Read(path.Dir(a.node.cgroup), effective)
		return fmt.Sprintf(" (the parent has %s %s)", what, available)
	case v1 && strings.HasSuffix(a.File, ".limit_in_bytes") && errors.Is(a.err, unix.EBUSY):
		return " (the group already uses more)"
	case v1 && (a.File == "memory.limit_in_bytes" || a.File == "memory.memsw.limit_in_bytes") && a.node.cgroup != "/":
		return " (memory.memsw.limit_in_bytes must be at least memory.limit_in_bytes)"
	case v1 && a.File == "cpu.cfs_quota_us":
		return " (a quota must be at least 1000, within its parent's and not below a child's)"
	}
	return ""
}
