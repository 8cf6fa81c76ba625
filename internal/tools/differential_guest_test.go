//go:build guest

package tools

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
	"corral/loader/hierarchy"
)

// sameAsLibcgroup holds command lines that must give the same output, exit status and tree.
// A line that starts with v1: or v2: runs only there. $P is a sleeping process and $D a directory.
// On v2, libcgroup 2.0 can make only one level at a time, so the parents are made first.
const sameAsLibcgroup = `
cgcreate -g cpu,pids:t
cgcreate -g cpu,pids:t/a -g pids:/t/b
cgcreate -g cpu,pids:t/a
v1: cgcreate -g memory,devices:t/deep/er
v1: cgcreate -a nobody:nogroup -t daemon:daemon -d 750 -f 640 -s 660 -g pids:t/own
v1: cgcreate -t daemon:daemon -g pids:t/task
v2: cgcreate -a nobody:nogroup -d 750 -f 640 -s 640 -g pids:t/own
cgcreate -g bogus:t/x
cgset -r pids.max=50 t/a t/b
v1: cgset -r cpu.shares=300 -r cpu.cfs_quota_us=50000 t/a
v2: cgset -r cpu.weight=30 -r "cpu.max=50000 100000" t/a
v1: cgset -r devices.deny="c 1:7 w" -r memory.limit_in_bytes=64M t/deep/er
cgset -r pids.max=x t/a
cgset -r pids.foo=5 t/a
cgset -r pids.current=3 t/a
cgset -r pids.max=5 t/absent
cgset -r bogus.x=5 t/a
v1: cgset --copy-from t/b t/task
cgget -r pids.max t/a /t/b
cgget -n -r pids.max t/a t/b
cgget -v -r pids.max t/a
cgget -nv -r pids.max -r pids.events t/a t/b
cgget --values-only --variable pids.max t/a
cgget -r cpu.stat t/a
cgget -g pids t/a
cgget -g pids:t/a -g pids:/t/b
cgget -g cpu,pids:t/a
v1: cgget t/a
v1: cgget -a t/b
v1: cgget -g devices:t/deep
cgget -r pids.foo t/a
cgget -r pids.max t/absent
lscgroup
lscgroup pids:t
lscgroup -g pids:/t/ cpu:/t/a
lscgroup pids:absent
lscgroup bogus:t
v1: cgsnapshot -s -b $D/denied memory
cgexec -g pids:t/a -g cpu:t/a cat /proc/self/cgroup
cgexec --sticky -g pids:t/b sh -c 'echo "$@"; exit 7' sh -g --sticky
cgexec -g pids:t/absent true
cgexec -g bogus:t/a true
cgexec -g pids:t/a absent-command
cgexec true
cgclassify -g pids:t/b -g cpu:t/a $P
cgclassify -g pids:t/absent $P
cgclassify -g pids:t/a 4000000
cgclassify -g pids:t/a x $P
cgclassify
cgdelete pids:t
cgdelete pids:t/absent
cgdelete bogus:t
cgdelete
cgdelete -g pids:t/b
cgconfigparser -l $D/good.conf
cgconfigparser -l $D/good.conf
cgconfigparser -L $D/conf.d
v1: cgconfigparser -a nobody:nogroup -t daemon:daemon -s 1664 -l $D/conf.d/1.conf
cgconfigparser -l $D/absent
cgconfigparser -L $D/absent
cgconfigparser -l $D/syntax.conf
cgconfigparser -l $D/value.conf
cgconfigparser -l $D/name.conf
cgdelete -r cpu:t
v1: cgdelete -r memory:t/deep pids:t
`

func writeFixtures(t *testing.T) string {
	dir := guest.Dir(t)
	guest.Must(t, os.Mkdir(filepath.Join(dir, "conf.d"), 0o755))
	for name, text := range map[string]string{
		"good.conf": `group t/c {
			perm { task { uid = daemon; gid = daemon; fperm = 664; } admin { uid = daemon; gid = daemon; dperm = 775; fperm = 664; } }
			pids { pids.max = 12; } }`,
		"conf.d/1.conf": "group t/d { pids { pids.max = 1; } }",
		"conf.d/2.conf": "group t/d { pids { pids.max = 2; } }\ntemplate t/%u { pids { } }",
		"syntax.conf":   "group {",
		"value.conf":    "group t/e { pids { pids.max = -5; } }",
		"name.conf":     "group t/e { pids { pids.foo = 5; } }",
	} {
		guest.Write(t, filepath.Join(dir, name), text+"\n")
	}
	// libcgroup 2.0 prints counters too, unless they are denied.
	var denied []string
	for _, file := range mountOf(t, "memory").Files("/") {
		if !strings.HasSuffix(file, "limit_in_bytes") || strings.Contains(file, "kmem") {
			denied = append(denied, file)
		}
	}
	guest.Write(t, filepath.Join(dir, "denied"), strings.Join(denied, "\n")+"\n")
	return dir
}

func mountOf(t *testing.T, controller string) *hierarchy.Mount {
	t.Helper()
	mounts, err := hierarchy.Detect()
	guest.Must(t, err)
	found, _ := mounts.For([]string{controller})
	return found[0]
}

// describeTree lists the owners, modes and settings beneath t, and where the process is.
func describeTree(t *testing.T, pid int) string {
	mounts, err := hierarchy.Detect()
	guest.Must(t, err)
	lines := []string{guest.Read(t, fmt.Sprintf("/proc/%d/cgroup", pid))}
	for _, m := range mounts {
		for _, cgroup := range m.Subtree("/t") {
			line := fmt.Sprint(m.Path(cgroup), m.ControllersOf(cgroup))
			for _, file := range []string{"", "cgroup.procs", m.EntryFile(), "pids.max", "pids.current"} {
				stat, _ := m.Stat(cgroup, file)
				line += fmt.Sprintf(" %s=%d:%d:%o", file, stat.Uid, stat.Gid, stat.Mode&0o777)
			}
			for _, file := range []string{"pids.max", "cpu.shares", "cpu.cfs_quota_us", "cpu.weight", "cpu.max", "memory.limit_in_bytes"} {
				value, _ := m.Read(cgroup, file)
				line += " " + value
			}
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "\n")
}

var otherVersion = map[bool]string{true: "v2: ", false: "v1: "}

func TestSameAsLibcgroup(t *testing.T) {
	dir := writeFixtures(t)
	var lines []string
	for line := range strings.SplitSeq(strings.TrimSpace(sameAsLibcgroup), "\n") {
		if !strings.HasPrefix(line, otherVersion[guest.IsV1()]) {
			lines = append(lines, regexp.MustCompile(`^v\d: `).ReplaceAllString(line, ""))
		}
	}
	ours, err := exec.LookPath("corral")
	guest.Must(t, err)
	paths := map[string]string{"libcgroup": "/usr/bin:/usr/sbin", "corral": filepath.Dir(ours) + ":/usr/bin"}
	outcomes := map[string][]string{}
	for name, path := range paths {
		t.Run(name, func(t *testing.T) {
			guest.RemoveNewCgroups(t)
			pid := guest.Start(t, exec.Command("sleep", "600"))
			for _, line := range lines {
				command := exec.Command("sh", "-c", "exec "+line)
				command.Env = []string{"PATH=" + path, "D=" + dir, fmt.Sprint("P=", pid)}
				result := guest.Run(t, command)
				if result.Status == 127 || name == "corral" && result.Status > 7 && result.Stderr == "" {
					t.Errorf("%s: %+v", line, result)
				}
				// libcgroup prints some errors on stdout.
				result.Stdout = regexp.MustCompile(`(?m)^Error: .*\n`).ReplaceAllString(result.Stdout, "")
				outcomes[name] = append(outcomes[name], fmt.Sprintf("status %d\n%s--\n%s", result.Status, result.Stdout, describeTree(t, pid)))
			}
		})
	}
	for i, line := range lines {
		if theirs, ours := outcomes["libcgroup"][i], outcomes["corral"][i]; theirs != ours {
			t.Errorf("%s\nonly libcgroup: %q\nonly corral: %q", line, onlyIn(theirs, ours), onlyIn(ours, theirs))
		}
	}
}

func onlyIn(text, other string) []string {
	others := strings.Split(other, "\n")
	return slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return slices.Contains(others, line) })
}
