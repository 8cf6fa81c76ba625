//go:build guest

package hierarchy

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

func wantNoMounts(t *testing.T) {
	t.Helper()
	if mounts, err := cgroupfs.Detect(); len(mounts) > 0 || err != nil {
		t.Errorf("still mounted: %s, %v", listDirs(mounts), err)
	}
}

func TestUnmountedClassFiles(t *testing.T) {
	guest.AddUser(t, "storage", 4001)
	dir := guest.Dir(t)
	classes := guest.Write(t, filepath.Join(dir, "cpu.conf"),
		"gold\tcpu.shares = 2048 tuid=root tgid=root cuid=storage cgid=storage.\nsilver cpu.shares=256\n")
	point := filepath.Join(dir, "classes")
	c := newConfigFile(t, fmt.Sprintf("# controller file\nmount\t%s\tcpu\ncpu\t%s\n", point, classes))
	const fullStop = `cpu.conf:1:\d+: warning: there is no group "storage\."`
	wantLines(t, c.must("start --dry-run", fullStop), "^mount cpu at", "^create .*gold", "^create .*silver", `"2048"`, `"256"`, "^set owners")
	wantAbsent(t, point)

	c.must("start", fullStop)
	cpu := mountOf(t, "cpu")
	node, _ := cpu.Stat("gold", "")
	tasks, _ := cpu.Stat("gold", "tasks")
	if shares := guest.Read(t, filepath.Join(point, "silver/cpu.shares")); shares != "256" || node.Uid != 4001 || node.Gid != 4001 || tasks.Uid != 0 {
		t.Errorf("shares %s, node %d:%d, tasks %d", shares, node.Uid, node.Gid, tasks.Uid)
	}
	wantLines(t, c.must("start --dry-run", fullStop))
	pid := sleeperIn(t, cpu, "/gold")
	c.must("stop")
	guest.Must(t, unix.Kill(pid, 0))
	wantNoMounts(t)
}

func TestUnmountedFailureUnmounts(t *testing.T) {
	dir := guest.Dir(t)
	const config = `mount { pids = %[1]s/cg/a; freezer = %[1]s/cg/a; "name=jobs" = %[1]s/cg/b; }
		group g { "name=jobs" { } pids { pids.max = %d; } }`
	c := newConfigFile(t, fmt.Sprintf(config, dir, -5))
	wantLines(t, c.run("start").Stderr, `:2:.*invalid argument`)
	wantNoMounts(t)
	wantAbsent(t, filepath.Join(dir, "cg"))

	c.edit(fmt.Sprintf(config, dir, 5)).must("start")
	if m := mountOf(t, "pids"); !m.Has("freezer") || !mountOf(t, "name=jobs").Exists("g") {
		t.Errorf("mounted %+v", m)
	}
	guest.Must(t, os.Mkdir(filepath.Join(dir, "cg/b/theirs"), 0o755))
	c.must("stop", `warning: .*/cg/b stays mounted, since it still holds theirs`)
	guest.Must(t, os.Remove(filepath.Join(dir, "cg/b/theirs")))
	c.must("stop")
	wantNoMounts(t)
}

func TestUnmountedGroupsGetV2(t *testing.T) {
	t.Cleanup(func() { _ = unix.Unmount(standardDir, 0) })
	c := newConfigFile(t, "group g { memory { memory.limit_in_bytes = 8M; } }")
	c.must("start")
	wantValues(t, "g", "memory.max=8388608")
	c.must("stop")
	guest.Must(t, mountOf(t, "memory").Write("/", cgroupfs.SubtreeControlFile, "-memory"))
}

//guest:quick v1
func TestV1MissingControllerIsMounted(t *testing.T) {
	t.Cleanup(func() { _ = unix.Unmount(guest.CgroupDir("net_cls", ""), 0) })
	c := newConfigFile(t, "group g { net_cls { net_cls.classid = 0x10; } }")
	c.must("start")
	wantValues(t, "g", "net_cls.classid=16")
	c.must("stop")
	awaitRelease(mountOf(t, "net_cls"))
}
