//go:build guest

package realworld

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"corral/internal/guest"
)

const spin = "sh -c 'while :; do :; done'"

// startUnit runs a transient service until the test ends. The words are systemd-run's.
func startUnit(t *testing.T, unit, words string) {
	t.Helper()
	t.Cleanup(func() {
		guest.Run(t, exec.Command("sh", "-c", "systemctl stop "+unit+"; systemctl reset-failed "+unit))
	})
	sh(t, "systemd-run -q --unit="+unit+" "+words)
}

// startPool runs a service of root's with one worker of the user's.
func startPool(t *testing.T, unit, settings, user, command string) {
	t.Helper()
	script := guest.Write(t, "/run/"+unit+".sh", fmt.Sprintf("setpriv --reuid %s --regid %[1]s --init-groups %s & exec sleep 600", user, command))
	startUnit(t, unit, settings+" sh "+script)
}

func addRules(t *testing.T, rules string) {
	t.Helper()
	t.Cleanup(func() { guest.Run(t, exec.Command("sh", "-c", "rctl -r "+rules)) })
	sh(t, "rctl -a "+rules)
}

// percentOf measures the CPU time of each user's processes once, over the window.
func percentOf(window time.Duration, users ...string) map[string]float64 {
	read := func() (map[string]float64, time.Time) {
		seconds := map[string]float64{}
		all, _ := procfs.AllProcs()
		for _, process := range all {
			info, err := os.Stat(fmt.Sprint("/proc/", process.PID))
			for _, user := range users {
				if err == nil && int(info.Sys().(*syscall.Stat_t).Uid) == uids[user] {
					stat, _ := process.Schedstat()
					seconds[user] += float64(stat.RunningNanoseconds) / 1e9
				}
			}
		}
		return seconds, time.Now()
	}
	before, began := read()
	time.Sleep(window)
	percent, ended := read()
	for user := range percent {
		percent[user] = 100 * (percent[user] - before[user]) / ended.Sub(began).Seconds()
	}
	return percent
}

func wantBetween(t *testing.T, what string, got, least, most float64) {
	t.Helper()
	if t.Logf("%s: %.1f", what, got); got < least || got > most {
		t.Errorf("that is not from %v to %v", least, most)
	}
}

// quotas is a script that prints the percent of a core that each cgroup may use, to the nearest five.
func quotas(cgroups ...string) string {
	return "cd /sys/fs/cgroup; for c in " + strings.Join(cgroups, " ") + `; do awk '{print $1 == "max" ? $1 : int(20 * $1 / $2 + 0.5) * 5}' $c/cpu.max; done | xargs`
}

const (
	bensSlice = "user.slice/user-4002.slice"
	bensScope = "/" + bensSlice + "/corral-user-4002-pool-N.scope"
	own       = "system.slice/own.service"
)

func addCustomers(t *testing.T) {
	for _, user := range []string{"ann", "ben", "eve"} {
		guest.AddUser(t, user, uint32(uids[user]))
	}
	guest.AddGroup(t, "lab", 4100, "ann", "ben")
}

func TestSystemdGivesAUserOneBudget(t *testing.T) {
	addCustomers(t)
	hook := filepath.Join(guest.Dir(t), "hook")
	guest.Must(t, os.WriteFile(hook, []byte("#!/bin/sh\necho $RCTL_TYPE $RCTL_COMMAND >>$0.got\n"), 0o755))
	d := guest.StartDaemon(t, guest.Setup{Flags: []string{"--devctl-hook", hook, "--leave", "/system.slice/left.service"}})

	t.Run("only a rule that binds moves anything", func(t *testing.T) {
		startPool(t, "pool", "", "ben", "tail -f /dev/null")
		waitOutput(t, cgroupsOf("ben", "tail"), "/system.slice/pool.service")
		addRules(t, "user:ben:pcpu:log=30 user:ben:maxproc:deny=30 user:ben:memoryuse:sigkill=1g/process")
		want(t, sh(t, cgroupsOf("ben", "tail")), "/system.slice/pool.service")
		sh(t, "rctl -a user:ben:writebps:throttle=1m")
		waitOutput(t, cgroupsOf("ben", "tail"), bensScope)
		wantText(t, sh(t, "corral explain $(pgrep -U ben tail)"), "the limits of user:4002 give each user their slice", "as the rule says")

		sh(t, "rctl -a jail:pool:nthr:deny=9")
		want(t, sh(t, cgroupsOf("ben", "tail")), "/system.slice/pool.service")
		wantText(t, sh(t, "corral explain $(pgrep -U ben tail)"), "it would escape the rules of jail:pool")
		sh(t, "rctl -r jail:pool")
		waitOutput(t, cgroupsOf("ben", "tail"), bensScope)
		sh(t, "rctl -r user:ben:writebps")
		want(t, sh(t, cgroupsOf("ben", "tail")), "/system.slice/pool.service")
	})
	t.Run("memory in tmpfs counts, wherever it is taken", func(t *testing.T) {
		addRules(t, "user:ann:memoryuse:deny=64m")
		t.Cleanup(func() { sh(t, "rm -f /dev/shm/ann*") })
		startUnit(t, "own", "--uid ann sh -c 'dd if=/dev/zero of=/dev/shm/ann1 bs=256k count=160; exec sleep 600'")
		waitOutput(t, "pgrep -c -x -U ann sleep", "1")
		startPool(t, "pool", "", "ann", "sh -c 'until [ -e /dev/shm/ann ]; do sleep 0.2; done; exec dd if=/dev/zero of=/dev/shm/ann2 bs=256k count=800'")
		// The slice gets what the service leaves.
		waitOutput(t, cgroupsOf("ann", "sh")+" | grep -c scope$; [ $(cat "+sliceDir("ann")+"/memory.high) -lt 27000000 ] && echo lowered", "1\nlowered")
		sh(t, "touch /dev/shm/ann")
		waitOutput(t, "cat "+hook+".got", "held dd")
		held, _ := strconv.ParseFloat(sh(t, "du -cm /dev/shm/ann* | tail -1 | cut -f1"), 64)
		wantBetween(t, "MiB", held, 48, 80)
		waitOutput(t, "corral events --since 5m --kind held | grep -o 'uid=.* rule=[^ ]*' | uniq", "uid=4001 command=dd rule=user:4001:memoryuse:deny=67108864")
	})
	t.Run("and after the job that wrote it has ended", func(t *testing.T) {
		addRules(t, "user:ben:memoryuse:sigkill=64m")
		const job = "setpriv --reuid ben sh -c 'until grep -q scope$ /proc/self/cgroup; do sleep 0.2; done; exec dd if=/dev/zero of=/dev/shm/ben$$ bs=256k count=%d' 2>/dev/null || echo $?"
		const running = "systemctl list-units --plain --no-legend 'corral-[au]*' user-4002.slice | cut -d' ' -f1 | xargs"
		want(t, sh(t, fmt.Sprintf(job, 200)), "")
		waitOutput(t, running, "corral-anchor-4002.service user-4002.slice")
		want(t, sh(t, fmt.Sprintf(job, 230)), "137")
		sh(t, "rm /dev/shm/ben*; rctl -r user:ben")
		waitOutput(t, running, "")
	})
	t.Run("a class shares one", func(t *testing.T) {
		addRules(t, "loginclass:lab:pcpu:deny=40")
		startUnit(t, "own", "--uid ann "+spin)
		startPool(t, "pool", "", "ben", spin)
		waitOutput(t, quotas(own, bensSlice)+"; "+cgroupsOf("ben", "sh")+"; "+cgroupsOf("ann", "sh"), "20 20\n"+bensScope+"\n/"+own)
		got := percentOf(6*time.Second, "ann", "ben")
		wantBetween(t, "percent", got["ann"]+got["ben"], 36, 44)
	})
	t.Run("a process that is left is part of it", func(t *testing.T) {
		addRules(t, "user:ben:pcpu:deny=30")
		startPool(t, "left", "", "ben", spin)
		startPool(t, "pool", "", "ben", spin)
		waitOutput(t, "{ "+cgroupsOf("ben", "sh")+"; } | cut -d/ -f3 | xargs", "left.service user-4002.slice")
		time.Sleep(2 * time.Second)
		wantBetween(t, "percent", percentOf(10*time.Second, "ben")["ben"], 20, 36)
	})
	t.Run("a rule on a jail that only logs is no drift", func(t *testing.T) {
		startUnit(t, "app", "sleep 600")
		addRules(t, "jail:app:memoryuse:log=1g")
		// A write to the cgroup's files has them looked at.
		sh(t, "echo 101 >/sys/fs/cgroup/system.slice/app.service/pids.max; echo max >/sys/fs/cgroup/system.slice/app.service/memory.high; corral reload")
		if repairs := d.Metric("corral_cgroup_repairs_total"); repairs > 0 {
			t.Errorf("%v repairs", repairs)
		}
	})
	t.Run("CPU follows demand, and holds without the daemon", func(t *testing.T) {
		sh(t, "rctl -a loginclass:lab:pcpu:deny=40/user")
		startUnit(t, "own", "--uid ben "+spin)
		startUnit(t, "login", "--uid ben --slice user-4002.slice sleep 600")
		const placed = "/" + own + "\n" + bensScope
		waitOutput(t, quotas(own, bensSlice)+"; "+cgroupsOf("ben", "sh"), "40 0\n/"+own)
		wantBetween(t, "percent alone", percentOf(5*time.Second, "ben")["ben"], 36, 42)
		startPool(t, "pool", "", "ben", spin)
		waitOutput(t, quotas(own, bensSlice)+"; "+cgroupsOf("ben", "sh"), "20 20\n"+placed)
		wantBetween(t, "percent together", percentOf(10*time.Second, "ben")["ben"], 36, 42)
		want(t, sh(t, cgroupsOf("ben", "sh")), placed)

		d.Stop(syscall.SIGKILL)
		want(t, sh(t, "systemctl daemon-reload; "+quotas(own, bensSlice)), "20 20")
		wantBetween(t, "percent without the daemon", percentOf(6*time.Second, "ben")["ben"], 30, 42)
		sh(t, "systemctl stop pool")
		waitOutput(t, cgroupsOf("ben", "sh"), "/"+own)
		want(t, sh(t, "corral unload --pin-dir "+d.PinDir+" >&2; systemctl show -P CPUQuotaPerSecUSec own user-4002.slice | xargs"), "infinity infinity")
	})
}

const tryToEscape = `while [ ! -e /run/go ]; do sleep 0.2; done
perl -MSocket -e 'socket S, AF_INET, SOCK_DGRAM, 0; print send(S, "x", 0, pack_sockaddr_in 9, INADDR_LOOPBACK) ? "sent " : "blocked "'
head -c1 /dev/vda >/dev/null 2>&1 && printf 'opened ' || printf 'blocked '
dd if=/dev/zero of=/dev/null bs=60M count=1 2>/dev/null && echo allocated || echo stopped`

//guest:soak trixie
func TestSystemdMovesLiftNoLimit(t *testing.T) {
	addCustomers(t)
	d := guest.StartDaemon(t, guest.Setup{
		PlacesOnly: true, Rules: "ann cpu batch\nben memory,pids plan/%u slice",
		Config: "group batch { cpu { cpu.weight = 20; } } template plan/%u { memory { memory.max = 100M; } pids { pids.max = 20; } }",
	})
	const sandbox = "-p IPAddressDeny=any -p DevicePolicy=closed -p MemoryMax=40M"
	guest.Write(t, "/run/escape", tryToEscape)
	t.Cleanup(func() { sh(t, "chmod 660 /dev/vda; rm -f /run/go") })
	sh(t, "chmod 666 /dev/vda")
	for _, c := range []struct{ name, user, settings, later, moved, want string }{
		{"without a sandbox", "ann", "", "", "^/batch$", "sent opened allocated"},
		{"to a path", "ann", sandbox, "", "^/batch/corral.sandbox", "blocked blocked allocated"},
		{"to a slice", "ben", sandbox, "", "scope/corral.sandbox", "blocked blocked stopped"},
		{"with a sandbox that comes later", "ben", "", strings.ReplaceAll(sandbox, "-p ", ""), "scope$", "blocked blocked stopped"},
	} {
		t.Run(c.name, func(t *testing.T) {
			sh(t, "rm -f /run/go /run/said; : >/run/said")
			startPool(t, "pool", c.settings+" -p OOMPolicy=continue -p StandardOutput=file:/run/said -p StandardError=null", c.user, "sh /run/escape")
			isIn := func(pattern string) string { return "{ " + cgroupsOf(c.user, "sh") + "; } | grep -c '" + pattern + "'" }
			if waitOutput(t, isIn(c.moved), "1"); c.later != "" {
				sh(t, "systemctl set-property --runtime pool "+c.later)
				waitOutput(t, isIn("corral.sandbox"), "1")
			}
			waitOutput(t, "touch /run/go; cat /run/said", c.want)
		})
	}

	t.Run("a new worker takes no memory before its move", func(t *testing.T) {
		startPool(t, "pool", "", "ben", `perl -e '$all = "x"; $all x= 150e6; sleep'`)
		waitOutput(t, "corral events --since 5m --user ben --action sigkill | grep -o 'setting=[^ ]*' | uniq; pgrep -r R,S,D -U ben perl", "setting=memory.max")
	})
	t.Run("a service of the user's own shares the template's limits, and they show", func(t *testing.T) {
		startUnit(t, "login", "--uid ben --slice user-4002.slice sh -c 'for i in 1 2 3 4 5 6 7; do sleep 600 & done; wait'")
		guest.Write(t, "/run/bomb", `sleep 1 until -e "/run/fork"; for (1..30) { defined($p = fork) && !$p and last } sleep`)
		startUnit(t, "own", "--uid ben perl /run/bomb")
		waitOutput(t, "pgrep -c -U ben", "9")
		waitOutput(t, "systemctl show -P TasksMax own; cat /sys/fs/cgroup/"+own+"/pids.max", "20\n12")
		sh(t, "touch /run/fork")
		waitOutput(t, "corral events --since 5m --user ben --kind denial | grep -o 'setting=pids[^ ]*' | uniq; pgrep -c -U ben", "setting=pids.max\n20")
		want(t, sh(t, "rm /run/fork; "+cgroupsOf("ben", "perl")), "/"+own)
		wantText(t, sh(t, "corral explain $(pgrep -o -U ben perl)"), "own.service is wholly the user's", "user:4002 uses 20 of 20", "held by memory.max on user-4002.slice")
		wantText(t, sh(t, "corral notice ben"), "nthr is at 20, and the limit for you is 20")
		wantText(t, sh(t, "corral top --once | tr -s ' '"), "user:ben nthr deny 20 20")
		want(t, sh(t, "rctl -l user:ben"), "")
		d.WaitMetric(1, "corral_cgroup_refused_forks_total", own)
	})
	t.Run("a service's workers end after it, and before what it needs", func(t *testing.T) {
		guest.Write(t, "/run/note", "sleep 1; echo $1 $(pgrep -c -U ben -r S tail) >>/run/order")
		startUnit(t, "base", "-p 'ExecStop=sh /run/note base' sleep 600")
		startPool(t, "pool", "-p After=base.service -p 'ExecStop=sh /run/note pool'", "ben", "tail -f /dev/null")
		startPool(t, "jobs", "-p KillMode=process", "ben", "sleep 601")
		waitOutput(t, cgroupsOf("ben", "tail")+"; "+cgroupsOf("ben", "sleep"), bensScope+"\n"+strings.Replace(bensScope, "pool", "jobs", 1))
		d.Stop(syscall.SIGKILL)
		want(t, sh(t, "systemctl stop jobs pool base; cat /run/order; rm /run/order; pkill -c -U ben sleep"), "pool 1\nbase 0\n1")
	})
}
