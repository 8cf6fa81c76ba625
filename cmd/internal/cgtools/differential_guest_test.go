//go:build guest

package cgtools

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

// sameAsLibcgroup holds command lines that must give the same output, exit status and tree as 2.0.
// The errors that 3 answers otherwise are in testdata/commands.txt.
// $P is a sleeping process and $D a directory.
// On v2, libcgroup 2.0 can make only one level at a time, so the parents are made first.
const sameAsLibcgroup = `
cgcreate -g cpu,pids:t
cgcreate -g cpu,pids:t/a -g pids:/t/b
cgcreate -g cpu,pids:t/a
v1: cgcreate -g memory,devices:t/deep/er
v1: cgcreate -a nobody:nogroup -t daemon:daemon -d 750 -f 640 -s 660 -g pids:t/own
v1: cgcreate -t daemon:daemon -g pids:t/task
v2: cgcreate -a nobody:nogroup -d 750 -f 640 -s 640 -g pids:t/own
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
cgexec -g pids:t/a absent-command
cgexec true
cgclassify -g pids:t/b -g cpu:t/a $P
cgclassify -g pids:t/absent $P
cgclassify -g pids:t/a 4000000
cgclassify -g pids:t/a x $P
cgdelete pids:t
cgdelete pids:t/absent
cgdelete -g pids:t/b
cgconfigparser -l $D/good.conf
cgconfigparser -l $D/good.conf
cgconfigparser -L $D/conf.d
v1: cgconfigparser -a nobody:nogroup -t daemon:daemon -s 1664 -l $D/conf.d/1.conf
cgconfigparser -l $D/absent
cgconfigparser -L $D/absent
cgconfigparser -l $D/syntax.conf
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
		"scope.conf":    "systemd { slice = c.slice; scope = c.scope; setdefault = yes; } group g { pids { } }",
		"half.conf":     "systemd { slice = c.slice; }",
		"empty.conf":    "systemd { }",
		"unit.conf":     "systemd { slice = c; scope = c.scope; }",
		"key.conf":      "systemd { slice = c.slice; scope = c.scope; setdefault = maybe; }",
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

func mountOf(t *testing.T, controller string) *cgroupfs.Mount {
	t.Helper()
	mounts, err := cgroupfs.Detect()
	guest.Must(t, err)
	found, _ := mounts.For([]string{controller})
	return found[0]
}

// describeTree lists the owners, modes and settings beneath t, and where the process is.
func describeTree(t *testing.T, pid int) string {
	mounts, err := cgroupfs.Detect()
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

// reference is a release of libcgroup.
type reference struct {
	path string
	// sameWords is whether the first line of stderr is compared too.
	sameWords bool
}

// step is a line of a script. Marks before it: v1: or v2: runs it only there, and user: without
// root. After it, "#! WHY" says that the outcome differs on purpose, and "#!v1 WHY" that it does there.
type step struct {
	command         string
	asUser, differs bool
}

var stepSyntax = regexp.MustCompile(`^(?:(v[12]): )?(user: )?(.*?)(?: +#!(v[12])? (.+))?$`)

func parseSteps(t *testing.T, script string) (steps []step) {
	version, manual := map[bool]string{true: "v1", false: "v2"}[guest.IsV1()], guest.Read(t, guest.Source("docs/tools.md"))
	for line := range strings.SplitSeq(strings.TrimSpace(script), "\n") {
		parts := stepSyntax.FindStringSubmatch(line)
		if !strings.Contains(manual, parts[5]) {
			t.Errorf("the manual does not list the difference %q", parts[5])
		}
		if cmp.Or(parts[1], version) == version {
			steps = append(steps, step{parts[3], parts[2] != "", parts[5] != "" && cmp.Or(parts[4], version) == version})
		}
	}
	return steps
}

// libraryLog matches what libcgroup prints on stdout beside its errors.
var libraryLog = regexp.MustCompile(`(?m)^Error: .*\n`)

func (s step) run(t *testing.T, env []string, pid int, sameWords bool) string {
	command := exec.Command("sh", "-c", "exec "+s.command)
	if s.asUser {
		command = guest.As(4001, "sh", "-c", "exec "+s.command)
	}
	// The idle process of libcgroup's scope keeps the pipes open.
	command.Env, command.WaitDelay = env, time.Second
	before := describeTree(t, pid)
	result := guest.Run(t, command)
	if result.Status == 127 || strings.HasSuffix(t.Name(), "corral") && result.Status > 7 && result.Stderr == "" {
		t.Errorf("%s: %+v", s.command, result)
	}
	stdout := libraryLog.ReplaceAllString(result.Stdout, "")
	if strings.HasPrefix(stdout, "Usage: ") {
		stdout, _, _ = strings.Cut(stdout, "\n")
	}
	complaint, _, _ := strings.Cut(strings.ReplaceAll(result.Stderr, fmt.Sprint("pid ", pid), "pid P"), "\n")
	if !sameWords {
		complaint = ""
	}
	// Only the change, so that one difference is not reported for every later step.
	after := describeTree(t, pid)
	return fmt.Sprintf("status %d\nstderr %s\n%s\nnow %s\nwas %s", result.Status, complaint, stdout,
		strings.Join(onlyIn(after, before), "\nnow "), strings.Join(onlyIn(before, after), "\nwas "))
}

// compare runs a script with each set of tools. cleanUp follows each run.
func compare(t *testing.T, theirs reference, script, cleanUp string) {
	dir, steps := writeFixtures(t), parseSteps(t, script)
	ours, err := exec.LookPath("corral")
	guest.Must(t, err)
	outcomes := map[string][]string{}
	for name, path := range map[string]string{"libcgroup": theirs.path, "corral": filepath.Dir(ours)} {
		finished := t.Run(name, func(t *testing.T) {
			guest.RemoveNewCgroups(t)
			t.Cleanup(func() { sh(t, cleanUp) })
			pid := guest.Start(t, exec.Command("sleep", "600"))
			for _, s := range steps {
				outcomes[name] = append(outcomes[name], s.run(t, []string{"PATH=" + path + ":/usr/bin", "D=" + dir, fmt.Sprint("P=", pid)}, pid, theirs.sameWords))
			}
		})
		if !finished {
			return
		}
	}
	for i, s := range steps {
		if theirs, ours := outcomes["libcgroup"][i], outcomes["corral"][i]; (theirs != ours) != s.differs {
			t.Errorf("%s\nonly libcgroup: %.300q\nonly corral: %.300q", s.command, onlyIn(theirs, ours), onlyIn(ours, theirs))
		}
	}
}

//guest:quick v1
func TestSameAsLibcgroup2(t *testing.T) {
	compare(t, reference{path: "/usr/bin:/usr/sbin"}, sameAsLibcgroup, "")
}

// libcgroup3 is copied to where every user can run it.
func libcgroup3(t *testing.T) reference {
	dir := guest.Dir(t)
	sh(t, `cd "$CORRAL_LIBCGROUP3/.."; cp -a --parents tools usr/*bin usr/lib/*/ld-* usr/lib/*/lib[cms]*.so* `+dir)
	return reference{dir + "/tools", true}
}

//guest:needs libcgroup3
//guest:soak v1
func TestSameAsLibcgroup3(t *testing.T) {
	compare(t, libcgroup3(t), guest.Read(t, "testdata/commands.txt"), "")
}

//guest:needs libcgroup3
func TestSystemdScopesAsInLibcgroup3(t *testing.T) {
	compare(t, libcgroup3(t), guest.Read(t, "testdata/scopes.txt"), "rm -f /run/libcgroup/systemd; systemctl stop a.slice c.slice")
}

func onlyIn(text, other string) []string {
	others := strings.Split(other, "\n")
	return slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return slices.Contains(others, line) })
}
