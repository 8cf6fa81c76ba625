//go:build guest

package realworld

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
	"corral/rules/rctl"
)

// workloads each use one program as its users do, stop it, and return what it gave.
var workloads = []struct {
	name, want string
	run        func(t *testing.T) string
}{
	{"sshd, logind and sudo", "/dev/pts\nrunning\nroot", func(t *testing.T) string {
		login := sshCommand("ann", "dirname $(tty); systemctl --user is-system-running --wait; sudo id -un")
		login.Args = slices.Insert(login.Args, 1, "-tt")
		return strings.TrimSpace(strings.ReplaceAll(guest.Run(t, login).Stdout, "\r", ""))
	}},
	{"cron", "ben", func(t *testing.T) string {
		sh(t, "rm -f /run/crond.reboot /tmp/cron; echo '@reboot ben id -un >/tmp/cron' >/etc/cron.d/test; systemctl start cron")
		waitOutput(t, "wc -l </tmp/cron", "1")
		return sh(t, "systemctl stop cron; rm /etc/cron.d/test; cat /tmp/cron")
	}},
	{"PostgreSQL", "number of transactions actually processed: 40/40", func(t *testing.T) string {
		return sh(t, `systemctl start postgresql@$PGVERSION-main; cd /; echo 'select sum(g) from generate_series(1, 1000) g' >/tmp/query
			sudo -u postgres /usr/lib/postgresql/$PGVERSION/bin/pgbench -n -f /tmp/query -c 4 -t 10 | grep 'actually processed'
			systemctl stop postgresql@$PGVERSION-main`)
	}},
	{"nginx", "20 200", func(t *testing.T) string {
		return sh(t, `systemctl start nginx; systemctl reload nginx
			curl -s -o /dev/null -w '%{http_code}\n' 'http://127.0.0.1/?[1-20]' | uniq -c; systemctl stop nginx`)
	}},
	{"rootful podman", "1000\n67108864", func(t *testing.T) string {
		return sh(t, "podman run --rm --memory 64m --user 1000 --rootfs /srv/image sh -c 'id -u; cat /sys/fs/cgroup/memory.max'")
	}},
	{"rootless podman", "1000\n67108864", func(t *testing.T) string {
		return overSSH(t, "ben", "podman run --rm --memory 64m --user 1000 --rootfs ~/image sh -c 'id -u; cat /sys/fs/cgroup/memory.max'")
	}},
	{"stress-ng", "successful run", func(t *testing.T) string {
		var flags string
		for stressor, operations := range map[string]int{
			"fork": 20, "vfork": 20, "pthread": 20, "mmap": 2, "brk": 200, "open": 200, "dup": 200, "pipe": 200,
			"msg": 200, "sem-sysv": 200, "shm-sysv": 2, "pty": 1, "hdd": 20, "cpu": 2,
		} {
			flags += fmt.Sprintf(" --%s 1 --%[1]s-ops %d", stressor, operations)
		}
		const sizes = " --mmap-bytes 4m --shm-sysv-bytes 1m --hdd-bytes 4m --pty-max 8 --open-max 100 --pthread-max 8 --cpu-method int64"
		// It leaves a message queue at times, also without Corral.
		defer sh(t, "ipcrm --all")
		return sh(t, "cd /tmp; setpriv --reuid eve --regid eve --clear-groups stress-ng --verify --timeout 15"+flags+sizes+
			" >stress.log 2>&1 || cat stress.log; grep -Eo ' (un)?successful run|fail:.*' stress.log")
	}},
}

// generousRules covers everyone, root too, with an amount of each resource that nothing here reaches.
func generousRules() string {
	var text strings.Builder
	for resource := range rctl.Resource(rctl.NumResources) {
		action, amount := "deny", "1000000"
		if resource.IsIO() {
			action = "throttle"
		} else if !resource.Deniable() {
			action = "sigkill"
		}
		if resource.Unit() == rctl.Bytes || resource.IsIO() {
			amount = "500g"
		}
		for _, subject := range []string{"user:root", "loginclass:default", "jail:system.slice"} {
			fmt.Fprintf(&text, "%s:%v:%s=%s\n", subject, resource, action, amount)
		}
	}
	return text.String()
}

//guest:also trixie
//guest:soak server
func TestServerSoftwareNoticesNoGenerousRule(t *testing.T) {
	useServer(t)
	runAll := func(t *testing.T) {
		for _, workload := range workloads {
			t.Run(workload.name, func(t *testing.T) {
				want(t, workload.run(t), workload.want)
			})
		}
		logOut(t, "ann", "ben")
	}
	sh(t, "systemctl stop corral; corral unload")
	configure(t, guest.Setup{Limits: generousRules()})
	if !t.Run("with Corral", runAll) {
		sh(t, "systemctl stop corral; corral unload")
		t.Run("without Corral", runAll)
		return
	}

	const held = "grep -Ev '^(cputime|wallclock|nsemop)=|=0$'"
	for _, user := range []string{"ann", "ben", "eve", "postgres", "www-data", "1000"} {
		waitOutput(t, fmt.Sprintf("rctl -u user:%s | %s", user, held), "")
		if sh(t, fmt.Sprintf("rctl -u user:%s | wc -l", user)) != fmt.Sprint(rctl.NumResources) {
			t.Errorf("there is no usage for %s", user)
		}
	}
	// Each of stress-ng's two mmap rounds asks for more than there is address space, to see it fail; in Debian 12, twice.
	refusals := map[string]string{"trixie": "2", "server": "4"}[guest.Machine()]
	waitOutput(t, `curl -s 127.0.0.1:9742/metrics | grep -E '^corral_(rule_matches|limit_failures)_total.* [1-9]' | grep -Ev 'missed_run|datasize.* `+refusals+`$'`, "")
	if status := sh(t, "corral status"); strings.Contains(status, "DEGRADED") {
		t.Error(status)
	}
}
