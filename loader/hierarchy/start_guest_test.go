//go:build guest

package hierarchy

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

//guest:quick v2 v1
func TestStartTwiceAndStop(t *testing.T) {
	disk := diskNumber(t)
	c := newConfigFile(t, `group a/b {
		memory { memory.memsw.limit_in_bytes = 96M; memory.limit_in_bytes = 64M; }
		cpu { cpu.shares = 512; cpu.cfs_quota_us = 20000; cpu.cfs_period_us = 50000; }
		cpuset { cpuset.cpus = 1; }
		blkio { blkio.throttle.read_bps_device = "`+disk+` 1048576"; blkio.throttle.write_iops_device = "`+disk+` 50"; }
		pids { pids.max = 20; }
		cpuacct { }
	}
	group native { memory { memory.max = 32M; memory.swap.max = 0; } cpu { cpu.weight = 200; } freezer { freezer.state = FROZEN; } }`)

	if plan := c.must("start --dry-run"); !strings.Contains(plan, `write "20" to `+guest.CgroupDir("pids", "a/b/pids.max")) {
		t.Errorf("the plan is\n%s", plan)
	}
	wantAbsent(t, guest.CgroupDir("pids", "a"))
	if result := c.run("status"); result.Status != 3 || !strings.Contains(result.Stdout, "missing") {
		t.Errorf("status before start: %+v", result)
	}

	c.must("start")
	wantValues(t, "a/b", "pids.max=20\ncpuset.cpus=1\n"+byVersion(`memory.limit_in_bytes=67108864
		memory.memsw.limit_in_bytes=100663296
		cpu.shares=512
		cpu.cfs_quota_us=20000
		cpu.cfs_period_us=50000
		cpuset.mems=0
		blkio.throttle.read_bps_device=`+disk+` 1048576`, `memory.max=67108864
		memory.swap.max=33554432
		cpu.weight=50
		cpu.max=20000 50000
		io.max=`+disk+` rbps=1048576 wbps=max riops=max wiops=50`))
	wantValues(t, "native", byVersion("memory.memsw.limit_in_bytes=33554432\ncpu.shares=2048\nfreezer.state=FROZEN",
		"memory.swap.max=0\ncpu.weight=200\ncgroup.freeze=1"))
	if plan := c.must("start --dry-run"); plan != "" {
		t.Errorf("a second start would:\n%s", plan)
	}
	if status := c.must("status --json"); !strings.Contains(status, `"pending": []`) {
		t.Errorf("status: %s", status)
	}

	pids := mountOf(t, "pids")
	inside := sleeperIn(t, pids, "/a/b")
	guest.Must(t, os.Mkdir(pids.Path("other"), 0o755))
	bystander := sleeperIn(t, pids, "/other")
	c.must("stop")
	guest.WaitInCgroup(t, inside, "pids", "/")
	guest.WaitInCgroup(t, bystander, "pids", "/other")
	if state := guest.Read(t, fmt.Sprintf("/proc/%d/stat", inside)); strings.Contains(state, ") Z") {
		t.Errorf("stop killed a process: %s", state)
	}
	wantAbsent(t, pids.Path("a"), guest.CgroupDir("cpuset", "a"), guest.CgroupDir("memory", "native"))
	c.must("stop")
}

func TestStopKeepsWhatIsNotDeclared(t *testing.T) {
	pids := mountOf(t, "pids")
	c := newConfigFile(t, "group a { pids { pids.max = 9; } } group there/b { pids { } } group x.slice { pids { pids.max = 7; } }")
	guest.Must(t, os.Mkdir(pids.Path("there"), 0o755))
	guest.Must(t, os.Mkdir(pids.Path("x.slice"), 0o755))
	t.Cleanup(func() { _ = os.Remove(pids.Path("x.slice")) })
	c.must("start")
	guest.Must(t, os.Mkdir(pids.Path("a/theirs"), 0o755))
	theirs := sleeperIn(t, pids, "/a/theirs")
	c.must("stop", `warning: .*/a stays, since it holds theirs`)
	guest.WaitInCgroup(t, theirs, "pids", "/a/theirs")
	wantAbsent(t, pids.Path("there/b"))
	wantValues(t, "there", "pids.max=max")
	wantValues(t, "x.slice", "pids.max=max")
}

func TestFailureUndoesOnlyItsOwnWork(t *testing.T) {
	c := newConfigFile(t, "group old { pids { pids.max = 5; } }")
	c.must("start")
	pid := sleeperIn(t, mountOf(t, "pids"), "/old")
	result := c.edit(`group old { perm { admin { uid = 7; } } pids { pids.max = 6; } }
		group new/deep { pids { pids.max = 7; } cpuset {
			cpuset.cpus = 999;
			cpuset.cpux = 1; } }`).run("start")
	wantLines(t, result.Stderr, `cgconfig.conf:3:4: cpuset.cpus = "999": write .*: (numerical result out of range|invalid argument) \(the parent has CPUs 0-1\)`,
		`cgconfig.conf:4:4: .*no such setting.*did you mean "cpuset.cpus"`)
	if stat, _ := mountOf(t, "pids").Stat("old", ""); result.Status != 1 || stat.Uid != 0 {
		t.Errorf("status %d, owner %d", result.Status, stat.Uid)
	}
	wantValues(t, "old", "pids.max=5")
	guest.WaitInCgroup(t, pid, "pids", "/old")
	wantAbsent(t, guest.CgroupDir("pids", "new"), guest.CgroupDir("cpuset", "new"))

	wantLines(t, c.edit("template u/%u { pids {\npids.max = -5; } }").run("start").Stderr, `:2:1: pids.max = "-5": .*invalid argument`)
	wantLines(t, c.edit("group z { perm { task { uid = ghost; } } pids { } }").run("start").Stderr, `:1:25: there is no user "ghost"`)
	wantValues(t, "old", "pids.max=5")
}

//guest:quick v2
func TestReloadChangesAndResets(t *testing.T) {
	disk := diskNumber(t)
	const family = `group p { cpuset { cpuset.cpus = %[1]d; } cpu { cpu.cfs_quota_us = %[2]d; } }
		group p/m/c { cpuset { cpuset.cpus = %[1]d; } cpu { cpu.cfs_quota_us = %[2]d; }
			memory { memory.limit_in_bytes = %[3]dM; memory.memsw.limit_in_bytes = %[3]dM; } }`
	m := newManager(t, Options{}, fmt.Sprintf(family, 0, 50000, 64)+`group dropped { pids { pids.max = 3; } }
		group busy { pids { pids.max = 3; } blkio { blkio.throttle.read_bps_device = "`+disk+` 4096"; } }`)
	guest.Must(t, mountOf(t, "blkio").Move("/busy", sleeperIn(t, mountOf(t, "pids"), "/busy")))
	sleeperIn(t, mountOf(t, "cpuset"), "/p/m/c")

	// Each direction needs the opposite order of writes on v1.
	for _, step := range [][3]int{{1, 20000, 128}, {0, 80000, 32}} {
		apply(t, m, fmt.Sprintf(family, step[0], step[1], step[2]))
		wantValues(t, "p/m/c", fmt.Sprintf(byVersion("cpuset.cpus=%d\ncpu.cfs_quota_us=%d\nmemory.limit_in_bytes=%d",
			"cpuset.cpus=%d\ncpu.max=%d 100000\nmemory.max=%d"), step[0], step[1], step[2]<<20))
	}
	wantAbsent(t, guest.CgroupDir("pids", "dropped"))
	wantValues(t, "busy", "pids.max=max\n"+byVersion("blkio.throttle.read_bps_device=", "io.max="))

	// A new process knows what to reset from the records alone.
	apply(t, NewManager(Options{}), "group p { cpuset { } cpu { } } group p/m/c { cpuset { } cpu { } memory { } }")
	wantValues(t, "p/m/c", byVersion("cpuset.cpus=0-1\ncpu.cfs_quota_us=-1\nmemory.limit_in_bytes=9223372036854771712",
		"cpuset.cpus.effective=0-1\ncpu.max=max 100000\nmemory.max=max\nmemory.swap.max=max"))
}

func TestAnotherConfigurationIsLeftAlone(t *testing.T) {
	newConfigFile(t, "group a { pids { pids.max = 5; } } group b { pids { pids.max = 6; } }").must("start")
	other := newConfigFile(t, "group a/x { pids { } }")
	other.must("start")
	other.must("stop")
	wantValues(t, "a", "pids.max=5")
	wantValues(t, "b", "pids.max=6")
}

//guest:quick v2
func TestOwnersAndModes(t *testing.T) {
	guest.AddUser(t, "j.doe@corp", 4001)
	pids := mountOf(t, "pids")
	access := func(file string) string {
		stat, err := pids.Stat("g", file)
		guest.Must(t, err)
		return fmt.Sprintf("%d:%d %o", stat.Uid, stat.Gid, stat.Mode&0o777)
	}
	check := func(want string) {
		t.Helper()
		got := []string{access(""), access("pids.max"), access("pids.current"), access(byVersion("tasks", "cgroup.procs")), access(pids.TaskFile())}
		if strings.Join(got, ", ") != want {
			t.Errorf("got  %s\nwant %s", strings.Join(got, ", "), want)
		}
	}
	m := newManager(t, Options{}, `default { perm { admin { gid = 4002; } } }
		group g { pids { } perm { task { uid = j.doe@corp; gid = 0; fperm = 660; } admin { uid = 0; dperm = 751; fperm = 464; } } }`)
	check("0:4002 751, 0:4002 464, 0:4002 444, 4001:0 660, 4001:0 660")
	apply(t, m, "group g { pids { } }")
	check("0:0 755, 0:0 644, 0:0 444, 0:0 644, 0:0 644")
}

//guest:quick v2 v1
func TestDeviceRules(t *testing.T) {
	const config = `group d { devices { devices.deny = a; devices.allow = "c 1:3 rw"; devices.allow = "%s"; } } group d/child { devices { } }`
	check := func(want string) {
		t.Helper()
		script := `for d in null zero full; do (: < /dev/$d) && printf r; (: > /dev/$d) && printf w; printf ,; done`
		if got := guest.Run(t, shellIn(guest.CgroupDir("devices", "d"), script)).Stdout; got != want {
			t.Errorf("access to null, zero and full is %q, want %q", got, want)
		}
	}
	m := newManager(t, Options{}, fmt.Sprintf(config, "c 1:5 r"))
	check("rw,r,,")
	if apply(t, m, fmt.Sprintf(config, "c 1:5 r")); len(m.Changes()) > 0 {
		t.Errorf("a second start: %q", m.Changes())
	}
	apply(t, m, fmt.Sprintf(config, "c 1:* w"))
	check("rw,w,w,")
	if ds := m.Apply(parse(t, fmt.Sprintf(config, "c 1:7 r")+"group bad { pids { pids.max = -5; } }")); len(ds) != 1 {
		t.Errorf("a bad reload: %s", ds)
	}
	check("rw,w,w,")
	guest.Must(t, os.Remove(guest.CgroupDir("devices", "d/child")))
	guest.Eventually(t, func() error {
		// v1 counts a removed child for a moment longer.
		if ds := m.Apply(parse(t, `group d { devices { devices.deny = "c 1:5 w"; } }`)); len(ds) > 0 {
			return fmt.Errorf("%s", ds)
		}
		return nil
	})
	check("rw,r,rw,")
	apply(t, m, "group d { devices { } }")
	check("rw,rw,rw,")
}

//guest:only counted
//guest:soak counted-v1
func TestLimitsBindAWorkload(t *testing.T) {
	m := newManager(t, Options{}, `group w { cpu { cpu.cfs_quota_us = 10000; } cpuacct { } }
		group m { memory { memory.limit_in_bytes = 32M; memory.memsw.limit_in_bytes = 32M; } }`)
	usage := func(i int) cgroupfs.Usage { return m.Groups()[i].Usage() }

	start := time.Now()
	guest.Start(t, shellIn(guest.CgroupDir("cpu", "w"), "while :; do :; done"))
	guest.Eventually(t, func() error {
		if periods := usage(1)[cgroupfs.CPUThrottledPeriods]; periods < 15 {
			return fmt.Errorf("it was throttled in %v periods", periods)
		}
		return nil
	})
	if u := usage(1); u[cgroupfs.CPUSeconds] == 0 || u[cgroupfs.CPUSeconds] > 0.12*time.Since(start).Seconds() || u[cgroupfs.CPULimitCores] != 0.1 {
		t.Errorf("after %v under a quota of 10%%: %v", time.Since(start), u)
	}

	allocate := func(size string) int {
		return guest.Run(t, shellIn(guest.CgroupDir("memory", "m"), "exec dd if=/dev/zero of=/dev/null count=1 bs="+size)).Status
	}
	if small, large := allocate("8M"), allocate("64M"); small != 0 || large != -1 {
		t.Errorf("8M gave status %d, and 64M %d; want 0 and a kill", small, large)
	}
	if u := usage(0); u[cgroupfs.OOMKills] < 1 || u[cgroupfs.MemoryLimitBytes] != 32<<20 {
		t.Errorf("usage %v", u)
	}
}

//guest:quick v2
func TestV2WarnsOfWhatItCannotTranslate(t *testing.T) {
	newConfigFile(t, `group a { memory { memory.swappiness = 10;
		memory.failcnt = 1;
		memory.limit_in_bytes = ""; }
		net_cls { net_cls.classid = 0x10001; } }`).must("start",
		`:1:.*warning: memory.swappiness.*no counterpart`, `:2:.*warning: .*counter`, `:3:.*warning: .*empty`, `:4:.*warning: net_cls.classid.*no counterpart`)
}

func TestMountOfAControllerInUse(t *testing.T) {
	point := filepath.Join(guest.Dir(t), "cg/cpu")
	c := newConfigFile(t, fmt.Sprintf("mount { cpu = %s; } group a { cpu { cpu.shares = 1024; } }", point))
	c.must("start")
	if plan := c.must("start --dry-run"); plan != "" {
		t.Errorf("a second start would:\n%s", plan)
	}
	if got := guest.Read(t, filepath.Join(point, "a", byVersion("cpu.shares", "cpu.weight"))); got != byVersion("1024", "100") {
		t.Errorf("through the bind mount: %s", got)
	}
	c.must("stop")
	wantAbsent(t, filepath.Join(point, cgroupfs.ProcsFile))
	guest.Must(t, exec.Command("test", "-e", guest.CgroupDir("cpu", cgroupfs.ProcsFile)).Run())
}

func TestV2GroupWithProcessesGainsChildren(t *testing.T) {
	unified := mountOf(t, "cpu")
	m := newManager(t, Options{}, "group a { pids { pids.max = 9; } }")
	pid := sleeperIn(t, unified, "/a")
	const family = "group a { pids { pids.max = 9; } } group a/b { pids { } memory { } }"
	m.Apply(parse(t, family+"group bad { pids { pids.max = -5; } }"))
	guest.WaitInCgroup(t, pid, "", "/a")
	apply(t, m, family)
	guest.WaitInCgroup(t, pid, "", "/a/corral.rest")
	if cgroup, _, err := m.Prepare(unified, []string{"pids"}, "a", "a", 0); cgroup != "/a/corral.rest" {
		t.Errorf("Prepare = %s, %v", cgroup, err)
	}
	sleeperIn(t, unified, "/a/b")
	if text := cgroupfs.ExplainMoveError(unified, "/a", unified.Move("/a", pid)); !strings.Contains(text, "controls memory pids for its child groups") {
		t.Error(text)
	}

	guest.Must(t, os.Mkdir(unified.Path("theirs"), 0o755))
	sleeperIn(t, unified, "/theirs")
	wantLines(t, m.Apply(parse(t, "group theirs/b { pids { } }")).String(), `:1:1: enable pids in .*/theirs: it holds processes`)
}
