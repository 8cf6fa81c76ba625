//go:build guest

package hierarchy

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

// runUnit starts a transient unit whose process sleeps, and returns its pid.
func runUnit(t *testing.T, unit string, options ...string) (pid int) {
	t.Helper()
	t.Cleanup(func() { _ = exec.Command("systemctl", "stop", unit).Run() })
	guest.MustRun(t, "systemd-run", append(append([]string{"--quiet", "--service-type=exec", "--unit", unit}, options...), "sleep", "600")...)
	pid, err := strconv.Atoi(strings.TrimSpace(guest.MustRun(t, "systemctl", "show", "--value", "-p", "MainPID", unit)))
	guest.Must(t, err)
	return pid
}

//guest:also trixie
//guest:quick systemd
func TestSystemdReloadKeepsLimits(t *testing.T) {
	limits := "cpu.max=20000 100000\ncpuset.cpus=1\nio.max=" + diskNumber(t) + " rbps=4096 wbps=max riops=max wiops=max"
	c := newConfigFile(t, `group top { cpu { cpu.cfs_quota_us = 20000; } cpuset { cpuset.cpus = 1; }
		blkio { blkio.throttle.read_bps_device = "`+diskNumber(t)+` 4096"; } }`)
	c.must("start")
	pid := sleeperIn(t, mountOf(t, "cpu"), "/top")
	// No daemon is running, so nothing could repair them.
	guest.MustRun(t, "systemctl", "daemon-reload")
	runUnit(t, "after-reload")
	wantValues(t, "top", limits)
	guest.WaitInCgroup(t, pid, "", "/top")
	c.must("stop")
	wantAbsent(t, guest.CgroupDir("", holdGroup))
}

//guest:soak trixie
func TestSystemdDriftIsRepairedAndContainersAreLeft(t *testing.T) {
	guest.AddUser(t, "ann", 4001)
	unit := runUnit(t, "limited")
	annsUnit := func(name, slice string) int { return runUnit(t, name, "--uid", "4001", "--slice", slice) }
	machine := annsUnit("machine1", "machine.slice")
	d := guest.StartDaemon(t, guest.Setup{
		PlacesOnly: true,
		Rules:      "ann cpu users/%u\n",
		Config: `template users/%u { cpu { cpu.shares = 512; } }
			group system.slice/limited.service { pids { pids.max = 33; } cpu { cpu.weight = 44; } }`,
		Flags: []string{"--leave", "/batch.slice/job-*"},
	})
	job, pid := annsUnit("job-7", "batch.slice"), annsUnit("ordinary", "batch.slice")
	guest.WaitInCgroup(t, pid, "", "/users/ann")

	guest.MustRun(t, "systemctl", "daemon-reload")
	guest.MustRun(t, "systemctl", "set-property", "--runtime", "limited", "TasksMax=500")
	waitValues(t, "system.slice/limited.service", "pids.max=33\ncpu.weight=44")
	d.WaitMetric(1, "corral_cgroup_repairs_total")
	wantValues(t, "users/ann", "cpu.weight=50")
	guest.WaitInCgroup(t, pid, "", "/users/ann")

	// A reload applies the rules to every process again.
	guest.MustRun(t, "corral", "reload")
	guest.WaitInCgroup(t, unit, "", "/system.slice/limited.service")
	guest.WaitInCgroup(t, machine, "", "/machine.slice/machine1.service")
	guest.WaitInCgroup(t, job, "", "/batch.slice/job-7.service")
}

//guest:also trixie
func TestSystemdDelegatedRootOutlivesTheDaemon(t *testing.T) {
	const root = "/system.slice/tree.service"
	guest.AddUser(t, "ann", 4001)
	keeper := runUnit(t, "tree", "-p", "Delegate=yes")
	d := guest.StartDaemon(t, guest.Setup{
		PlacesOnly: true,
		Rules:      "ann cpu,memory users/%u\n",
		Config:     "template users/%u { cpu { cpu.shares = 512; } memory { memory.limit_in_bytes = 64M; } }",
		Flags:      []string{"--cgroup-root", root},
	})
	pid := guest.Start(t, guest.As(4001, "sleep", "600"))
	check := func() {
		t.Helper()
		guest.WaitInCgroup(t, pid, "", root+"/users/ann")
		guest.WaitInCgroup(t, keeper, "", root+"/corral.rest")
		wantValues(t, root+"/users/ann", "cpu.weight=50\nmemory.max=67108864")
	}
	check()
	d.Stop(syscall.SIGKILL)
	guest.MustRun(t, "systemctl", "daemon-reload")
	check()
	wantAbsent(t, guest.CgroupDir("", "users"), guest.CgroupDir("", holdGroup))

	configFile{t, d.ConfigPath, []string{"--cgroup-root", root}}.must("stop")
	guest.WaitInCgroup(t, pid, "", root)
	guest.MustRun(t, "systemctl", "is-active", "tree")
}

func TestSystemdDelegationIsNoGrant(t *testing.T) {
	guest.AddUser(t, "ann", 4001)
	runUnit(t, "anns", "--uid", "4001", "-p", "Delegate=yes")
	err := mountOf(t, "cpu").CheckGrant("/system.slice/anns.service", cgroupfs.Credentials{UID: 4001})
	if err == nil || !strings.Contains(err.Error(), "delegated by systemd") {
		t.Errorf("CheckGrant: %v", err)
	}
}

//guest:also trixie
//guest:quick systemd
func TestSystemdScopeBlock(t *testing.T) {
	const scope = "/work.slice/work-db.slice/db.scope"
	c := newConfigFile(t, "systemd { slice = work-db.slice; scope = db.scope; setdefault = yes; } group g { cpu { cpu.shares = 512; } }")
	t.Cleanup(func() { _ = os.Remove(defaultScopeFile) })
	c.must("start")
	guest.MustRun(t, "systemctl", "daemon-reload")
	wantLines(t, c.must("start --dry-run"))
	wantLines(t, guest.MustRun(t, "sh", "-ec", `systemctl show --value -p Delegate db.scope
		cgget -nv -r cpu.weight g
		cgexec -g cpu:g cat /proc/self/cgroup
		cgexec -b -g cpu:. cat /proc/self/cgroup`), "^yes$", "^50$", "^0::"+scope+"/g$", "^0::/$")
	c.must("stop")
	guest.Eventually(t, func() error {
		if mountOf(t, "cpu").Exists(scope) || DefaultScope() != "" {
			return errors.New("the scope is still there")
		}
		return nil
	})

	guest.MustRun(t, "cgcreate", "--scope", "-g", "cpu:work.slice/made.scope")
	pid := guest.Start(t, exec.Command("cgexec", "--replace", "-g", "cpu:work.slice/made.scope", "sleep", "600"))
	guest.WaitInCgroup(t, pid, "", "/work.slice/made.scope")
	guest.Eventually(t, func() error { return checkValues("work.slice/made.scope", "cgroup.procs="+strconv.Itoa(pid)) })
}
