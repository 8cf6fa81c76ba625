//go:build guest

package cgtools

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"corral/internal/guest"
)

func sh(t *testing.T, script string) string {
	t.Helper()
	return guest.MustRun(t, "sh", "-ec", script)
}

func wantOutput(t *testing.T, script, want string) {
	t.Helper()
	if got := sh(t, script); got != want {
		t.Errorf("%s\ngot  %q\nwant %q", script, got, want)
	}
}

func wantFailure(t *testing.T, command *exec.Cmd, status int, message string) {
	t.Helper()
	if result := guest.Run(t, command); result.Status != status || !strings.Contains(result.Stderr, message) {
		t.Errorf("%q: %+v; want status %d and %q", command.Args, result, status, message)
	}
}

//guest:quick v2
func TestSnapshotLoadsAgain(t *testing.T) {
	guest.RemoveNewCgroups(t)
	file := filepath.Join(guest.Dir(t), "saved.conf")
	sh(t, `cgcreate -a daemon:daemon -t nobody:4007 -d 750 -s 660 -g 'cpu,cpuset,memory,blkio,pids:s/two words' -g devices:s
		cgset -r cpu.shares=2048 -r memory.limit_in_bytes=64M -r memory.memsw.limit_in_bytes=96M -r cpuset.cpus=1 \
			-r "blkio.throttle.read_bps_device=$(cat /sys/block/vda/dev) 4096" 's/two words'`)
	if guest.IsV1() {
		sh(t, "cgset -r devices.deny=a -r 'devices.allow=c 1:3 rw' -r 'devices.allow=c 1:5 r' s")
	}
	sh(t, "corral cgsnapshot -f "+file)
	before := guest.Read(t, file)
	sh(t, "cgdelete -r cpu,cpuset,memory,blkio,pids,devices:s")
	if result := guest.Run(t, exec.Command("cgconfigparser", "-l", file)); result != (guest.Result{}) {
		t.Fatalf("%+v from\n%s", result, before)
	}
	if after := strings.TrimSpace(sh(t, "cgsnapshot")); after != before || !strings.Contains(after, "67108864") {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

//guest:quick v2
func TestEitherVersionsNames(t *testing.T) {
	guest.RemoveNewCgroups(t)
	wantOutput(t, `cgcreate -g cpu,cpuacct,memory:x/y
		cgset -r cpu.cfs_period_us=50000 -r cpu.weight=200 x/y
		cgset -r cpu.cfs_quota_us=20000 -r memory.memsw.limit_in_bytes=96M -r memory.max=64M x/y
		cgget -nv -r cpu.max -r cpu.shares -r memory.swap.max -r memory.limit_in_bytes x/y
		cgget -nv -r memory.limit_in_bytes x`, "20000 50000\n2048\n33554432\n67108864\n9223372036854771712\n")
	wantOutput(t, "cgcreate -g cpu:z; cgset --copy-from x/y z; cgget -nv -r cpu.max z; cgset -R -r cpu.weight=300 x; cgget -nv -r cpu.shares x x/y",
		"20000 50000\n3072\n3072\n")
}

func TestExecInAGroupWithRoomForOneTask(t *testing.T) {
	guest.RemoveNewCgroups(t)
	wantOutput(t, "cgcreate -g pids:one; cgset -r pids.max=1 one; for i in 1 2 3 4 5; do cgexec -g pids:one echo $i; done", "1\n2\n3\n4\n5\n")
}

func TestMistakesAreExplained(t *testing.T) {
	guest.RemoveNewCgroups(t)
	for line, want := range map[string]struct {
		status  int
		message string
	}{
		"cgcreate -g pids":           {129, "not CONTROLLERS:PATH"},
		"cgget --bogus":              {129, "--bogus"},
		"cgcreate -a ghost -g pids:": {129, "not CONTROLLERS:PATH"},
		"cgcreate -a ghost -g cpu:m": {96, `no user "ghost"`},
		"cgget -g pids:absent":       {82, "does not exist"},
		"cgget -r pids.x/../../a /":  {91, "not the name of a setting"},
	} {
		args := strings.Fields(line)
		wantFailure(t, exec.Command(args[0], args[1:]...), want.status, want.message)
	}
	wantFailure(t, guest.As(4001, "cgcreate", "-g", "pids:mine"), 87, "Permission denied")
}

//guest:quick v1
func TestV1Subsystems(t *testing.T) {
	wantOutput(t, "lssubsys -m cpuacct pids; lssubsys cpu; cgget -m", "cpu,cpuacct /sys/fs/cgroup/cpu,cpuacct\npids /sys/fs/cgroup/pids\ncpu,cpuacct\nLegacy Mode (Cgroup v1 only).\n")
	if all := sh(t, "lssubsys -a"); !strings.Contains(all, "rdma\n") || !strings.HasSuffix(all, "freezer\npids\n") {
		t.Errorf("lssubsys -a:\n%s", all)
	}
}

//guest:quick v2
func TestV2Subsystems(t *testing.T) {
	if got := sh(t, "lssubsys -m pids; cgget -m -c"); !strings.Contains(got, " /sys/fs/cgroup\nUnified Mode (Cgroup v2 only).\n#Controller\tVersion\ncpuset     \t2\n") {
		t.Error(got)
	}
}

func TestV2GroupWithChildrenTakesProcesses(t *testing.T) {
	guest.RemoveNewCgroups(t)
	wantOutput(t, "cgcreate -g memory:p/c; cgexec -g memory:p cat /proc/self/cgroup", "0::/p/corral.rest\n")
	pid := guest.Start(t, exec.Command("cgexec", "-g", "memory:p/c", "sleep", "600"))
	guest.WaitInCgroup(t, pid, "", "/p/c")
	sh(t, "cgdelete memory:p/c")
	guest.WaitInCgroup(t, pid, "", "/p/corral.rest")
	sh(t, "cgdelete memory:p")
	guest.WaitInCgroup(t, pid, "", "/")
}

// The Go runtime cannot start in so little address space, so only the shortcut can work.
func TestPlainExecStartsNoRuntime(t *testing.T) {
	d := guest.StartDaemon(t, guest.Setup{PlacesOnly: true, Config: "group ruled { pids { } }", Rules: "*:grep pids ruled"})
	sh(t, "cgcreate -g pids:first -g pids:closed; cgcreate -t 4001:4001 -g pids:open")
	const confined, where = "prlimit --as=120000000 setpriv --bounding-set -sys_resource cgexec ", " grep -c :/%s$ /proc/self/cgroup"
	wantOutput(t, confined+"-g pids:first -g pids:closed"+fmt.Sprintf(where, "closed"), "1\n")
	wantOutput(t, "setpriv --reuid 4001 --regid 4001 --clear-groups prlimit --as=120000000 cgexec -g pids:open"+fmt.Sprintf(where, "open"), "1\n")
	wantFailure(t, guest.As(4001, "cgexec", "-g", "pids:closed", "true"), 87, "no permission")
	wantFailure(t, guest.As(0, "cgexec", "-g", "pids:absent", "true"), 82, "does not exist")
	wantFailure(t, guest.As(0, "cgexec", "-g", "pids:open", "absent"), 255, "exec failed")

	d.Stop(syscall.SIGTERM)
	sh(t, "corral unload; cgcreate -g cpu,pids:alone/inner")
	wantOutput(t, confined+"-g cpu,pids:/alone/inner"+fmt.Sprintf(where, "alone/inner"), map[bool]string{true: "2\n", false: "1\n"}[guest.IsV1()])
	wantOutput(t, "cgexec -g pids:alone"+fmt.Sprintf(where, map[bool]string{true: "alone", false: "alone/corral.rest"}[guest.IsV1()]), "1\n")
	wantFailure(t, guest.As(0, "cgexec", "-g", "rw:alone", "true"), 87, "")
}
