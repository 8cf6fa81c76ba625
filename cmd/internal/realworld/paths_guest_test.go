//go:build guest

package realworld

import (
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"corral/internal/guest"
)

var withPaths = guest.Setup{
	Rules: "@students cpu,memory students/%u\npostgres cpu,memory db\nwww-data cpu web\neve memory,pids eves",
	Config: `group students { pids { pids.max = 300; } } template students/%u { memory { memory.max = 200M; } }
		group db { memory { memory.max = 500M; } } group web { cpu { cpu.weight = 50; } } group eves { memory { memory.max = 100M; } }`,
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

//guest:also trixie
//guest:soak server
func TestServerRulesWithPathsBreakNoUnit(t *testing.T) {
	useServer(t)
	configure(t, withPaths)
	t.Cleanup(func() { logOut(t, "ben") })

	t.Run("PostgreSQL forks", func(t *testing.T) {
		for _, verb := range []string{"start", "reload", "restart"} {
			sh(t, "systemctl "+verb+" postgresql@$PGVERSION-main")
			waitOutput(t, cgroupsOf("postgres", "postgres"), "/db")
			want(t, sh(t, "systemctl is-active postgresql@$PGVERSION-main"), "active")
		}
		want(t, sh(t, "systemctl stop postgresql@$PGVERSION-main; systemctl show --value -p Result postgresql@$PGVERSION-main"), "success")
		waitOutput(t, "pgrep -c -U postgres", "0")
	})
	t.Run("nginx loses its workers", func(t *testing.T) {
		for _, verb := range []string{"start", "reload", "restart"} {
			sh(t, "systemctl "+verb+" nginx")
			waitOutput(t, cgroupsOf("www-data", "nginx")+"; curl -s -o /dev/null -w '%{http_code}' http://127.0.0.1/", "/web\n200")
		}
		wantText(t, sh(t, "corral check 2>&1"), "cgrules.conf:3:1: note: this rule takes 2 processes from nginx.service; they lose TasksMax=")
		sh(t, "systemctl stop nginx")
		waitOutput(t, "pgrep -c -x nginx", "0")
	})
	t.Run("a user's systemd stays, and is bounded", func(t *testing.T) {
		const onceMoved = `timeout 30 sh -c "until grep -q students /proc/$$/cgroup; do sleep 0.1; done"; `
		want(t, overSSH(t, "ben", onceMoved+"systemctl --user is-system-running --wait; cut -d: -f3 /proc/self/cgroup"), "running\n/students/ben")
		const show = "systemctl show -p MemoryMax -p TasksMax user@4002 | xargs"
		waitOutput(t, show, "MemoryMax=209715200 TasksMax=300")
		want(t, overSSH(t, "ben", "systemd-run --user --wait dd if=/dev/zero of=/dev/null bs=300M count=1 2>&1 | grep -o 'result: .*'"), "result: oom-kill")
		wantText(t, sh(t, "corral explain --rules /etc/cgrules.conf"), "in user@4002.service: it belongs to the user's own systemd",
			"write: @students cpu,memory students/%u slice")
	})
	t.Run("rootless podman", func(t *testing.T) {
		id := overSSH(t, "ben", "podman run -d --rm --stop-signal KILL --memory 64m --rootfs ~/image sleep 600")
		want(t, overSSH(t, "ben", "podman exec "+id+" cat /sys/fs/cgroup/memory.max"), "67108864")
		want(t, sh(t, "rctl -u jail:"+id[:12]+" | grep maxproc"), "maxproc=1")
		overSSH(t, "ben", "podman stop "+id)
	})
	t.Run("moved processes end with their session", func(t *testing.T) {
		overSSH(t, "ben", "sleep 600 >/dev/null 2>&1 &")
		waitOutput(t, cgroupsOf("ben", "sleep"), "/students/ben")
		logOut(t, "ben")
		waitOutput(t, "ls /run/systemd/system | grep user@", "")
	})
	t.Run("podman with a split cgroup", func(t *testing.T) {
		sh(t, "systemd-run -q --unit=app -p Delegate=yes podman run --rm --cgroups=split --memory 64m --user 4004 --rootfs /srv/image sleep 600")
		waitOutput(t, "pgrep -c -x -U eve sleep", "1")
		cgroup := sh(t, "corral reload; "+cgroupsOf("eve", "sleep"))
		id, isPayload := strings.CutPrefix(cgroup, "/system.slice/app.service/libpod-payload-")
		if !isPayload {
			t.Fatalf("the container is in %s", cgroup)
		}
		want(t, sh(t, "rctl -u jail:"+id[:12]+" | grep maxproc; systemctl show --value -p MemoryMax app"), "maxproc=1\ninfinity")
		sh(t, "podman kill "+id)
	})
}

func TestServerEachKindOfServiceRunsAndStops(t *testing.T) {
	useServer(t)
	configure(t, withPaths)
	const children = "(setsid sleep 600 &); sleep 600 & "
	for _, kind := range []struct{ name, settings, script, cgroup string }{
		{"simple", "", children + "wait", "/eves"},
		{"mixed", "KillMode=mixed", children + "wait", "/eves"},
		{"stubborn", "TimeoutStopSec=1", "(trap '' TERM; sleep 600 & sleep 600 &); exec tail -f /dev/null", "/eves"},
		{"forking", "Type=forking\nRuntimeDirectory=forking\nPIDFile=/run/forking/pid", children + "echo $! >/run/forking/pid", "/eves"},
		{"leaderless", "Type=forking\nGuessMainPID=no", children, "/system.slice/leaderless.service"},
		{"notify", "Type=notify\nNotifyAccess=all", children + "systemd-notify --ready; wait", "/system.slice/notify.service"},
	} {
		t.Run(kind.name, func(t *testing.T) {
			script := guest.Write(t, "/run/"+kind.name+".sh", kind.script)
			guest.Write(t, "/run/systemd/system/"+kind.name+".service",
				"[Service]\nUser=eve\nExecReload=true\nExecStart=sh "+script+"\n"+kind.settings+"\n")
			bystander := guest.Start(t, guest.As(4004, "actor"))
			defer guest.Run(t, exec.Command("pkill", "-KILL", "-U", "eve"))
			limit := "104857600"
			if kind.cgroup == "/eves" {
				limit = "infinity"
			}
			for _, verb := range []string{"start", "reload", "restart"} {
				sh(t, "systemctl "+verb+" "+kind.name)
				waitOutput(t, "pgrep -c -x -U eve sleep; "+cgroupsOf("eve", "sleep")+"; systemctl show --value -p MemoryMax -p ActiveState "+kind.name,
					"2\n"+kind.cgroup+"\n"+limit+"\nactive")
			}
			sh(t, "systemctl stop "+kind.name)
			waitOutput(t, "pgrep -r R,S,D -U eve", strconv.Itoa(bystander))
		})
	}
	t.Run("also after a restart of the daemon", func(t *testing.T) {
		sh(t, "systemctl start simple notify")
		waitOutput(t, cgroupsOf("eve", "sleep"), "/eves\n/system.slice/notify.service")
		sh(t, "systemctl restart corral; systemctl stop simple")
		waitOutput(t, cgroupsOf("eve", "sleep"), "/system.slice/notify.service")
		want(t, sh(t, "systemctl stop corral; corral unload; systemctl show --value -p MemoryMax notify; systemctl stop notify"), "infinity")
	})
}

func TestServerFiltersAWaitingProgramsFirstPacket(t *testing.T) {
	useServer(t)
	t.Cleanup(func() { logOut(t, "ann") })
	configure(t, guest.Setup{Rules: "*:/usr/bin/curl pids tunnel wait", Config: "group tunnel { pids { } }"})
	sh(t, `nft -f - <<'END'
table inet first { counter inside {}; counter outside {}
	chain out { type filter hook output priority 0; tcp dport != 9 accept; socket cgroupv2 level 1 "tunnel" counter name inside accept; counter name outside; }
}
END`)
	t.Cleanup(func() { sh(t, "nft delete table inet first") })
	overSSH(t, "ann", "for i in 1 2 3; do curl -s 127.0.0.1:9 || true; done; busybox nc 127.0.0.1 9 || true")
	want(t, sh(t, "nft list counters | grep -o 'packets [0-9]*' | xargs"), "packets 3 packets 1")
}
