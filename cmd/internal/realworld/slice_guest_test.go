//go:build guest

package realworld

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"corral/internal/guest"
)

const (
	studentLimits = "CPUWeight=100 MemoryMax=2147483648 TasksMax=512"
	staffLimits   = "CPUWeight=200 MemoryMax=infinity TasksMax=2048"
	// ownSlice is a script that sets $slice to the directory of its user's slice.
	ownSlice = "slice=/sys/fs/cgroup/user.slice/user-$(id -u).slice; "
)

// withSlices gives students, staff and other users their slices from cgconfig.conf.
func withSlices(t *testing.T) guest.Setup { return filesIn(t, "testdata/slices") }

func example(t *testing.T, name string) guest.Setup {
	return filesIn(t, guest.Source("packaging/examples/"+name))
}

func filesIn(t *testing.T, dir string) guest.Setup {
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(dir, name))
		if name == "rctl.conf" {
			guest.Must(t, err)
		}
		return string(text)
	}
	return guest.Setup{Rules: read("cgrules.conf"), Config: read("cgconfig.conf"), Limits: read("rctl.conf")}
}

func sliceDir(user string) string {
	return fmt.Sprintf("/sys/fs/cgroup/user.slice/user-%d.slice", uids[user])
}

func showLimits(user string) string {
	return fmt.Sprintf("systemctl show -p CPUWeight -p MemoryMax -p TasksMax user-%d.slice | sort | xargs", uids[user])
}

// cgroupsOf is a script that prints the cgroups of a user's processes of that name, with numbers as N.
func cgroupsOf(user, program string) string {
	return fmt.Sprintf(`for pid in $(pgrep -x -U %s %s); do cut -d: -f3 /proc/$pid/cgroup; done | sed -E 's/-[0-9a-f]+\.scope/-N.scope/' | sort -u`, user, program)
}

func TestServerLimitsUsersInTheirSlices(t *testing.T) {
	useServer(t)
	stock := sh(t, showLimits("ann"))
	configure(t, guest.Setup{Rules: "eve pids /"})
	overSSH(t, "yan", "true")
	putInForce(t, withSlices(t))
	sh(t, "corral check --strict >/dev/null")
	t.Cleanup(func() { logOut(t, "ann", "ben", "dan") })

	t.Run("they reach a user who is logged in already", func(t *testing.T) {
		want(t, sh(t, showLimits("yan")), studentLimits)
		guest.Start(t, guest.As(4005, "tail", "-f", "/dev/null"))
		waitOutput(t, cgroupsOf("yan", "tail"), "/user.slice/user-4005.slice/corral-user-4005-job-N.scope")
		// Without its file the module fails as one without its directory server does.
		sh(t, "mv /var/lib/extrausers/passwd /tmp; corral reload; mv /tmp/passwd /var/lib/extrausers")
		want(t, sh(t, showLimits("yan")), studentLimits)
		sh(t, "loginctl terminate-user yan; systemctl stop user-4005.slice")
		waitOutput(t, "pgrep -c -r R,S,D -U yan", "0")
	})
	t.Run("the slice's controllers hold rctl rules", func(t *testing.T) {
		sh(t, "rctl -a user:ben:memoryuse:deny=96m loginclass:students:pcpu:deny=150/user user:ben:swapuse:deny=8m")
		t.Cleanup(func() { sh(t, "rctl -r user:ben loginclass:students:pcpu") })
		want(t, overSSH(t, "ben", ownSlice+"cat $slice/memory.high $slice/cpu.max $slice/memory.swap.max"), "100663296\n150000 100000\n8388608")
		slice := sh(t, "echo user-$(id -u ben).slice")
		wantText(t, overSSH(t, "ben", "corral explain $$"),
			"held by cpu.max on "+slice, "held by the freezer and memory.high on "+slice, "held by memory.swap.max on "+slice)
		wantText(t, sh(t, "rctl -l --json user:ben"), `"held_by": "cpu.max on `+slice+`"`)
		overSSH(t, "ben", "dd if=/dev/zero of=/dev/shm/ben bs=256k count=2000 >/dev/null 2>&1 &")
		waitOutput(t, `corral status | grep -c '^held .*dd (pid'`, "1")
		if used, _ := strconv.Atoi(sh(t, "rctl -u user:ben | sed -n s/^memoryuse=//p")); used < 96<<20 || used > 96<<20*11/10 {
			t.Errorf("it is held at %d bytes", used)
		}
		want(t, inNewLogin(t, "ben", "ps -o comm= -C dd; pkill -x dd; rm /dev/shm/ben"), "dd")
		waitOutput(t, "pgrep -c -x dd; cat "+sliceDir("ben")+"/memory.high", "0\n100663296")
		sh(t, "rctl -r user:ben:memoryuse")
		want(t, sh(t, "cat "+sliceDir("ben")+"/memory.high"), "max")
	})
	t.Run("they bind before the shell starts", func(t *testing.T) {
		const look = ownSlice + "cat $slice/cpu.weight $slice/pids.max $slice/memory.max; grep -o 'session-' /proc/self/cgroup"
		want(t, overSSH(t, "ann", look), "100\n512\n2147483648\nsession-")
		want(t, overSSH(t, "dan", look), "200\n2048\nmax\nsession-")
		want(t, sh(t, showLimits("ann")), studentLimits)
		want(t, sh(t, showLimits("eve")), "CPUWeight=[not set] MemoryMax=infinity TasksMax=1024")
	})
	t.Run("a second login gets a session too", func(t *testing.T) {
		want(t, inNewLogin(t, "ann", "echo $XDG_RUNTIME_DIR; grep -o session- /proc/self/cgroup; ls "+sliceDir("ann")+" | grep -c corral"), "/run/user/4001\nsession-\n0")
	})
	t.Run("also for a user whom only NSS knows", func(t *testing.T) {
		want(t, overSSH(t, "zed", ownSlice+"cat $slice/pids.max"), "512")
		logOut(t, "zed")
	})
	t.Run("the user's own systemd works", func(t *testing.T) {
		want(t, overSSH(t, "ann", "systemd-run -q --user --wait --pipe grep -o user@4001.service /proc/self/cgroup"), "user@4001.service")
	})
	t.Run("an exec inside wakes nobody", func(t *testing.T) {
		const execs = "corral status --json | grep '\"wakeups\"'; for i in $(seq 30); do /bin/true; done; corral status --json | grep '\"wakeups\"'"
		before, after, _ := strings.Cut(overSSH(t, "ann", execs), "\n")
		want(t, strings.TrimSpace(after), before)
	})
	t.Run("memory", func(t *testing.T) {
		overSSH(t, "ann", "sleep 600 >/dev/null 2>&1 &")
		want(t, overSSH(t, "ann", ownSlice+"dd if=/dev/zero of=/dev/null bs=2300M count=1 2>&- || echo $?; grep ^oom_kill' ' $slice/memory.events"), "137\noom_kill 1")
		want(t, sh(t, "pgrep -c -U ann -x sleep"), "1")
	})
	t.Run("tasks", func(t *testing.T) {
		bomb, err := exec.LookPath("fork-until-refused")
		guest.Must(t, err)
		count, _ := strconv.Atoi(overSSH(t, "ann", bomb+" threads"))
		if count < 490 || count >= 512 {
			t.Errorf("a thread bomb reached %d", count)
		}
	})
	t.Run("CPU", func(t *testing.T) {
		// The student runs more processes, and gains nothing by that.
		overSSH(t, "ann", "for i in 1 2 3; do taskset 1 yes >/dev/null 2>&1 & done")
		overSSH(t, "dan", "taskset 1 yes >/dev/null 2>&1 &")
		defer sh(t, "pkill -x -U ann,dan yes")
		used := func(user string) (micros float64) {
			_, err := fmt.Sscanf(guest.Read(t, sliceDir(user)+"/cpu.stat"), "usage_usec %f", &micros)
			guest.Must(t, err)
			return micros
		}
		waitOutput(t, "pgrep -c -x -U ann,dan yes", "4")
		student, staff := used("ann"), used("dan")
		time.Sleep(6 * time.Second)
		if ratio := (used("dan") - staff) / (used("ann") - student); ratio < 1.7 || ratio > 2.3 {
			t.Errorf("staff got %.2f times a student's CPU time", ratio)
		}
	})
	t.Run("a tighter setting of the administrator's holds", func(t *testing.T) {
		sh(t, "systemctl set-property --runtime user-4001.slice MemoryMax=300M TasksMax=9000")
		const mixed = "CPUWeight=100 MemoryMax=314572800 TasksMax=512"
		waitOutput(t, showLimits("ann"), mixed)
		want(t, sh(t, "systemctl daemon-reload; "+showLimits("ann")), mixed)
		want(t, sh(t, "grep -h = /run/systemd/system.control/user-4001.slice.d/*.conf | grep -v '#'"), "MemoryMax=314572800\nTasksMax=9000")
		sh(t, "rm -r /run/systemd/system.control/user-4001.slice.d; systemctl daemon-reload")
		waitOutput(t, showLimits("ann"), studentLimits)
	})
	t.Run("they follow a change of group", func(t *testing.T) {
		sh(t, "gpasswd -a ann staff; gpasswd -a eve staff")
		waitOutput(t, showLimits("ann"), staffLimits)
		waitOutput(t, showLimits("eve"), staffLimits)
		want(t, guest.Read(t, sliceDir("ann")+"/memory.max"), "max")
		sh(t, "gpasswd -M dan staff")
		waitOutput(t, showLimits("ann"), studentLimits)
	})
	t.Run("cron and su join the budget, and end with the slice", func(t *testing.T) {
		showJournalIfFailed(t)
		sh(t, "rm -f /run/crond.reboot; echo '@reboot ann exec tail -f /dev/null' >/etc/cron.d/test; systemctl start cron")
		defer sh(t, "systemctl stop cron; rm /etc/cron.d/test")
		guest.Start(t, exec.Command("setpriv", "--reuid=ann", "--regid=ann", "--clear-groups", "tail", "-f", "/dev/null"))
		overSSH(t, "ben", "sudo -u ann tail -f /dev/null >/dev/null 2>&1 &")
		waitOutput(t, "pgrep -c -x -U ann tail", "3")
		waitOutput(t, "{ "+cgroupsOf("ann", "tail")+"; } | sed 's|^/user.slice/user-4001.slice/corral-user-4001-||; s/-[0-9N].*//' | xargs", "cron job session")
		want(t, sh(t, "corral explain $(pgrep -n -x -U ann tail) | grep -o 'as the rule says'"), "as the rule says")

		sh(t, "systemctl stop user-4001.slice")
		waitOutput(t, "pgrep -c -r R,S,D -U ann; systemctl is-active user-4001.slice", "0\ninactive")
		want(t, sh(t, "systemctl is-active cron"), "active")
	})
	t.Run("a web server's workers join, and end with it", func(t *testing.T) {
		files := withSlices(t)
		files.Rules += "* pids users/%u slice"
		putInForce(t, files)
		defer putInForce(t, withSlices(t))
		sh(t, "systemctl start nginx")
		waitOutput(t, cgroupsOf("www-data", "nginx")+"; "+cgroupsOf("root", "nginx"),
			"/user.slice/user-33.slice/corral-user-33-nginx-N.scope\n/system.slice/nginx.service")
		want(t, sh(t, "systemctl stop nginx; pgrep -c -r R,S -x nginx || true"), "0")
	})
	t.Run("a logout spares them", func(t *testing.T) {
		guest.Start(t, guest.As(4002, "tail", "-f", "/dev/null"))
		waitOutput(t, cgroupsOf("ben", "tail"), "/user.slice/user-4002.slice/corral-user-4002-job-N.scope")
		sh(t, "ssh -S /run/login-ben -O exit 127.0.0.1 2>&1")
		waitOutput(t, "systemctl is-active user@4002", "inactive")
		want(t, sh(t, "corral reload; pgrep -c -r S -x -U ben tail"), "1")
	})
	t.Run("they outlast the daemon and a daemon-reload", func(t *testing.T) {
		sh(t, "systemctl stop corral; systemctl daemon-reload")
		want(t, sh(t, showLimits("dan")), staffLimits)
		want(t, overSSH(t, "ann", ownSlice+"cat $slice/memory.max"), "2147483648")
	})
	t.Run("they go with the rule", func(t *testing.T) {
		files := withSlices(t)
		files.Rules = "@staff cpu,pids staff/%u slice"
		putInForce(t, files)
		want(t, sh(t, showLimits("ann")), stock)
		want(t, guest.Read(t, sliceDir("ann")+"/memory.max"), "max")
		want(t, sh(t, "cd /run/systemd; ls -d system/user-*.d; find system.control -type f"), "system/user-4003.slice.d")
		putInForce(t, guest.Setup{})
		want(t, sh(t, showLimits("dan")), stock)
	})
}

func TestServerManyUsersLeaveNothing(t *testing.T) { usersLeaveNothing(t, 50) }

func usersLeaveNothing(t *testing.T, count int) {
	useServer(t)
	const first = 20000
	sh(t, fmt.Sprintf(`cp /etc/passwd /run/passwd; seq %d %d | sed 's|.*|u&:x:&:100::/:/bin/sh|' >>/etc/passwd`, first, first+count-1))
	defer sh(t, "cp /run/passwd /etc/passwd")
	const census = "systemctl list-units --all --plain --no-legend 'user*' 'corral*' | cut -d' ' -f1; find /sys/fs/cgroup/user.slice -type d; " +
		"find /run/systemd/transient /run/systemd/system.control -type f; pgrep -P $(pgrep -o -x corral)"
	configure(t, withSlices(t))
	guest.Run(t, exec.Command("sh", "-c", "{ "+census+"; } >/run/census"))
	if before := guest.Read(t, "/run/census"); !strings.Contains(before, "corral.service") || !strings.Contains(before, "/sys/fs/cgroup/user.slice") {
		t.Fatalf("the census is blind:\n%s", before)
	}
	const atOnce = 25
	for batch := first; batch < first+count; batch += atOnce {
		actors := map[int]*guest.Actor{}
		for uid := batch; uid < batch+atOnce; uid++ {
			actors[uid] = guest.StartActor(t, guest.As(uint32(uid), "actor"))
		}
		for uid, actor := range actors {
			slice := fmt.Sprintf("/user.slice/user-%d.slice/", uid)
			guest.Eventually(t, func() error {
				if cgroup, err := guest.CgroupOf(actor.PID, ""); !strings.HasPrefix(cgroup, slice) {
					return fmt.Errorf("uid %d is in %s (%w)", uid, cgroup, err)
				}
				return nil
			})
			want(t, guest.Read(t, "/sys/fs/cgroup"+slice+"pids.max"), "1024")
			actor.Kill()
		}
	}
	// What an earlier test left may still have been on its way out.
	waitOutput(t, "{ "+census+"; } | grep -vxFf /run/census", "")
}

func TestServerASlowSystemdDelaysNoOtherPlacement(t *testing.T) {
	useServer(t)
	files := withSlices(t)
	files.Rules = "dan pids plain\n" + files.Rules
	configure(t, files)
	// systemd answers nothing while it waits for a generator.
	sh(t, `mkfifo /run/gate; mkdir -p /run/systemd/system-generators
		printf '#!/bin/sh\nread word </run/gate\n' | install /dev/stdin /run/systemd/system-generators/gate`)
	restart := exec.Command("systemctl", "daemon-reexec")
	guest.Start(t, restart)
	waitOutput(t, "pgrep -c -x gate", "1")
	waiting := guest.Start(t, guest.As(4001, "sleep", "600"))
	guest.WaitInCgroup(t, guest.Start(t, guest.As(4003, "sleep", "600")), "", "/plain")
	guest.WaitInCgroup(t, waiting, "", "/system.slice/job.service")

	sh(t, "rm /run/systemd/system-generators/gate; echo >/run/gate; rm /run/gate")
	waitOutput(t, cgroupsOf("ann", "sleep"), "/user.slice/user-4001.slice/corral-user-4001-job-N.scope")
	want(t, sh(t, showLimits("ann")), studentLimits)
}
