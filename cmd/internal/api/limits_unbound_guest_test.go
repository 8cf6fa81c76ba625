//go:build guest

package api_test

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.3000s", part, text)
		}
	}
}

func TestV2ARuleBindsOrSaysThatItDoesNot(t *testing.T) {
	addAccounts(t)
	d := guest.StartDaemon(t, guest.Setup{
		Config: `group web/shop { io { io.max = "/dev/vda wbps=1.5M"; } }`,
		Limits: "user:late:maxproc:deny=3\nloginclass:crwe:nthr:log=9\njail:/web/shop:nthr:log=9\nuser:900:nthr:log=9",
	})

	t.Run("a misspelt name is told of", func(t *testing.T) {
		const misspelt = `:2:1: warning: loginclass:crwe binds nothing yet: no group has that name; did you mean "crew"?`
		for _, command := range [][]string{{"check", "--limits", d.LimitsPath, "--config", d.ConfigPath}, {"reload"}} {
			got := guest.Run(t, exec.Command("corral", command...))
			if wantAll(t, got.Stderr, misspelt); strings.Contains(got.Stderr, "jail") || got.Status != 0 {
				t.Errorf("%+v", got)
			}
		}
		wantWarning(t, "-a jail:/web/shpo:nthr:log=9", `no cgroup, unit or container has that name; did you mean "/web/shop"?`)
		wantWarning(t, "-a jail:systemd-jornald:nthr:log=9", `did you mean "systemd-journald"?`)
		expect(t, 0, "-a jail:getty@tty1:nthr:log=9 jail:batch-*:maxproc:deny=5", "")
		wantWarning(t, "-a jail:batch-big:maxproc:deny=50", "jail:batch-*:maxproc:deny=5 is tighter")
		wantAll(t, guest.MustRun(t, "corral", "status"), "loginclass:crwe:nthr:log=9: no group has that name",
			"user:late:maxproc:deny=3: no user has that name", "jail:/web/shpo:nthr:log=9: no cgroup")
		if count := d.Metric("corral_rule_unbound"); count != 7 {
			t.Errorf("%v rules are unbound", count)
		}
		expect(t, 0, "-r jail: user:900", "")
	})
	t.Run("a user who appears is bound, and no removed rule comes back", func(t *testing.T) {
		guest.AddUser(t, "late", 3900)
		waitOutput(t, "^user:late:maxproc:deny=3\n$", "rctl", "user:")
		wantProcesses(t, 3900, 3)
		if status := guest.MustRun(t, "corral", "status"); strings.Contains(status, "user:late") {
			t.Error(status)
		}
	})
	t.Run("a disk can be named by its path", func(t *testing.T) {
		wantAll(t, guest.Read(t, guest.CgroupDir("io", "web/shop")+"/io.max"), guest.Read(t, "/sys/block/vda/dev")+" rbps=max wbps=1572864")
	})
	t.Run("a kill names a cgroup that has gone", func(t *testing.T) {
		expect(t, 0, "-a user:3901:cputime:sigkill=1/process", "")
		guest.MustRun(t, "sh", "-c", `kill -STOP $1; mkdir $0; (echo 0 >$0/cgroup.procs; exec setpriv --reuid 3901 sh -c 'while :; do :; done') &
			wait; rmdir $0; kill -CONT $1`, guest.JailDir("/brief"), fmt.Sprint(d.PID()))
		guest.Eventually(t, func() error {
			if log := d.Log(); !strings.Contains(log, "uid 3901, jail /brief") {
				return errors.New(log)
			}
			return nil
		})
	})
	t.Run("a login account cannot read the metrics", func(t *testing.T) {
		guest.AddUser(t, "reader", 3902)
		guest.AddGroup(t, "corral", 3903, "reader")
		guest.Write(t, "/etc/subuid", "reader:200000:65536\nann:300000:65536\n")
		defer guest.Write(t, "/etc/subuid", "")
		host, port, _ := strings.Cut(d.Address, ":")
		for uid, want := range map[uint32]string{120: "200 OK", 3902: "200 OK", 200005: "200 OK", 3002: "in the group corral", 300005: "403 Forbidden"} {
			wantAll(t, guest.Run(t, guest.As(uid, "bash", "-c", `exec 3<>/dev/tcp/$0/$1; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3`, host, port)).Stdout, want)
		}
	})
	t.Run("a cgroup namespace is refused", func(t *testing.T) {
		got := guest.Run(t, exec.Command("sh", "-c", `echo 0 >$0/cgroup.procs; exec unshare -C corral run --dry-run`, guest.JailDir("/web/shop")))
		wantAll(t, got.Stderr, "the host's cgroup namespace")
	})
}
