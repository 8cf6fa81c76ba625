//go:build guest

package cgtools

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"corral/internal/guest"
)

// On v1 the same script checks the expectations against the kernel's own files.
func TestAJudgesScriptFromV1(t *testing.T) {
	guest.RemoveNewCgroups(t)
	const all = "memory,cpu,cpuacct,blkio,freezer,pids:run"
	sh(t, `cgcreate -g `+all+`; cgset -r memory.max_usage_in_bytes=0 -r cpuacct.usage=0 -r memory.use_hierarchy=1 run 2>/dev/null || true
		cgset -r memory.limit_in_bytes=64M -r memory.swappiness=0 -r memory.oom_control=0 -r pids.max=8 run
		cgset -r "blkio.throttle.read_bps_device=$(cat /sys/block/vda/dev) 1000000000" run
		cgexec -g `+all+` perl -e '$x = "x"; $x x= 20 << 20; 1 until (times)[0] >= 0.3'
		cgexec -g `+all+` dd if=/dev/vda of=/dev/null bs=1M count=2 iflag=direct 2>/dev/null`)
	for file, want := range map[string]string{
		"memory.limit_in_bytes": "67108864", "memory.swappiness": "0", "memory.failcnt": "0", "freezer.state": "THAWED",
		"memory.max_usage_in_bytes": `[23]\d{7}`, "memory.memsw.max_usage_in_bytes": `[23]\d{7}`, "memory.usage_in_bytes": `\d{1,7}`,
		"cpuacct.usage": `\d{9,10}`, "cpuacct.stat": `user \d{2,3}\n\tsystem \d+`,
		"cpu.stat":                        `nr_periods 0\n\tnr_throttled 0\n\tthrottled_time 0\n\tnr_bursts 0\n\tburst_time 0`,
		"memory.oom_control":              `oom_kill_disable 0\n\tunder_oom 0\n\toom_kill 0`,
		"memory.stat":                     `(?s)cache \d+\n\trss \d+\n.*\thierarchical_memory_limit 67108864\n.*\ttotal_pgfault [1-9]\d+\n.*`,
		"memory.numa_stat":                `(?s)total=\d+ N0=\d+\n\tfile=.*hierarchical_anon=.*`,
		"blkio.throttle.io_service_bytes": `(?s).*\d+:0 Read 2097152\n.*Total 2097152`,
	} {
		if got := sh(t, "cgxget -1 -nv -r "+file+" run"); !regexp.MustCompile(`^` + want + `\n$`).MatchString(got) {
			t.Errorf("%s is %q, want %s", file, got, want)
		}
	}
	wantOutput(t, "cgget -n -g cpuacct:run | grep -c '^cpuacct.usage: '; cgget -nv -r memory.swap.max run | grep -c .; cgset -r memory.force_empty=0 run", "1\n1\n")
}

func TestV2WhatHasNoCounterpartStopsNothingElse(t *testing.T) {
	guest.RemoveNewCgroups(t)
	sh(t, "cgcreate -g memory,pids:run")
	wantFailure(t, exec.Command("cgset", "-r", "memory.swappiness=10", "-r", "memory.bogus=1", "-r", "memory.limit_in_bytes=64M", "-r", "pids.max=8", "run"), 95, "no counterpart")
	wantFailure(t, exec.Command("cgset", "-r", "memory.swappiness=0", "-r", "memory.memsw.limit_in_bytes=1G", "run"), 0, "never swaps")
	wantOutput(t, "cgget -nv -r memory.max -r pids.max -r memory.swap.max run", "67108864\n8\n0\n")
	wantOutput(t, "cgcreate -g :run/a/b; cgset -R -r cgroup.subtree_control=+pids run; cgget -nv -r cgroup.subtree_control run run/a run/a/b", "pids\npids\n\n")
}

func TestV2ExecIsTransparent(t *testing.T) {
	// Perl leaves a duplicate in the environment, and stdin closed.
	const caller = `use POSIX; $SIG{$_} = "IGNORE" for qw(PIPE TERM QUIT USR1 URG CHLD PROF); sigprocmask(SIG_BLOCK, POSIX::SigSet->new(SIGINT, SIGHUP, SIGSEGV, 40));
		$^F = 9; open(KEPT, "/etc/passwd"); POSIX::close(0); exec @ARGV`
	for _, probe := range []string{"grep ^Sig[BI] /proc/self/status", "cat /proc/self/limits", "ls /proc/self/fd", "cat /proc/self/environ", "setpriv --dump"} {
		run := func(through string) string {
			return sh(t, fmt.Sprintf("exec setpriv --pdeathsig USR2 prlimit --nofile=100:5000 --as=200000000 env 'odd name=1' perl -e '%s' %s %s", caller, through, probe))
		}
		if direct, got := run(""), run("cgexec -g :/"); got != direct || got == "" {
			t.Errorf("%s gives\n%s\nand without cgexec\n%s", probe, got, direct)
		}
	}
}

func TestToolsAndTheDaemonAgree(t *testing.T) {
	const config = "group shop { pids { pids.max = %d; } }\ngroup idle { pids { } }\n"
	d := guest.StartDaemon(t, guest.Setup{PlacesOnly: true, Config: fmt.Sprintf(config, 20), Rules: "4001 pids shop"})
	guest.Write(t, d.ConfigPath, fmt.Sprintf(config, 90))
	guest.Write(t, d.RulesPath, "half an edit")
	wantFailure(t, exec.Command("cgconfigparser", "-l", d.ConfigPath), 0, "")
	other := guest.Write(t, filepath.Join(guest.Dir(t), "other.conf"), fmt.Sprintf(config, 5))
	for _, change := range []*exec.Cmd{exec.Command("cgset", "-r", "pids.max=5", "shop"), exec.Command("cgconfigparser", "-l", other)} {
		wantFailure(t, change, 0, "the daemon will undo this: it keeps pids.max of /shop at 90, as "+d.ConfigPath+":1 said")
		guest.Eventually(t, func() error {
			return exec.Command("grep", "-qx", "90", filepath.Join(guest.CgroupDir("pids", "shop"), "pids.max")).Run()
		})
	}
	wantOutput(t, "cgset -r pids.max=90 shop 2>&1; cgset -r pids.max=5 idle 2>&1", "")

	pid := guest.Start(t, guest.As(4001, "sleep", "600"))
	guest.WaitInCgroup(t, pid, "pids", "/shop")
	wantFailure(t, exec.Command("cgdelete", "pids:idle"), 0, "the daemon will make /idle again")
	sh(t, "corral unload")
	wantOutput(t, "cgclear -e -l "+other+"; lscgroup pids:/ | grep -o '/shop\\|/idle'", "/shop\n")
	sh(t, "cgclear -l "+other)
	guest.WaitInCgroup(t, pid, "pids", "/")
}

func TestUnmountedEveryControllerIsMountedAndCleared(t *testing.T) {
	dir := guest.Dir(t)
	file := guest.Write(t, filepath.Join(dir, "all.conf"), fmt.Sprintf("mount { all = %s/all; }\ngroup g { cpu { cpu.shares = 512; } memory { } }", dir))
	wantOutput(t, fmt.Sprintf("cgconfigparser -l %s; cgconfigparser -l %[1]s; cat %s/all/g/cpu.shares %[2]s/all/g/pids.max; cgcreate -g pids:more/deep; cgclear", file, dir), "512\nmax\n")
	if mounts, _ := os.ReadFile("/proc/mounts"); strings.Contains(string(mounts), " cgroup rw") {
		t.Errorf("still mounted:\n%s", mounts)
	}
}
