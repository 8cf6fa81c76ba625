//go:build guest

package realworld

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"corral/internal/guest"
)

// ann is on the bronze plan and ben on gold. The pool has the device policy of PHP's own unit.
const setUpHosting = `
for group in bronze gold suspended; do groupadd $group; done; gpasswd -M ann bronze; gpasswd -M ben,postgres gold
cd /etc/php/*/fpm; rm pool.d/www.conf conf.d/*; rm /etc/nginx/sites-enabled/default
for user in ann ben; do
	printf '[%s]\nuser=%s\nlisten=/run/%s.sock\nlisten.owner=www-data\npm=ondemand\npm.max_children=4\npm.process_idle_timeout=3s\n' $user $user $user >pool.d/$user.conf
	echo "php_value[memory_limit]=-1" >>pool.d/$user.conf
	echo "location /$user { include fastcgi_params; fastcgi_param SCRIPT_FILENAME /srv/site.php; fastcgi_pass unix:/run/$user.sock; }"
done | { echo 'server { listen 127.0.0.1:8080;'; cat; echo '}'; } >/etc/nginx/conf.d/sites.conf
cat >/srv/site.php <<'END'
<?php set_time_limit(0); while (isset($_GET['spin'])); $held = str_repeat('x', ($_GET['mb'] ?? 0) << 20); echo @fopen('/dev/vda', 'r') ? 'open' : 'ok';
END
unit=$(basename /lib/systemd/system/php*-fpm.service); mkdir /run/systemd/system/$unit.d
printf '[Service]\nDevicePolicy=closed\n' >/run/systemd/system/$unit.d/upstream.conf; chmod 666 /dev/vda
systemctl daemon-reload
`

const tearDownHosting = `
gpasswd -M '' suspended; systemctl stop nginx cron 'php*-fpm.service' 'postgresql@*'; pkill -KILL -U ann,ben || true
for group in bronze gold suspended; do groupdel $group; done; chmod 660 /dev/vda
rm -f /etc/nginx/conf.d/sites.conf /etc/cron.d/test; ln -s ../sites-available/default /etc/nginx/sites-enabled
`

func fetch(site string) string {
	return "curl -s -m 50 -w ' %{http_code}' 'http://127.0.0.1:8080/" + site + "'"
}

//guest:soak trixie
func TestServerHostsCustomersOnPlans(t *testing.T) {
	useServer(t)
	sh(t, setUpHosting)
	configure(t, example(t, "shared-hosting"))
	t.Cleanup(func() {
		sh(t, tearDownHosting)
		logOut(t, "ann", "ben")
	})
	php := sh(t, "basename /lib/systemd/system/php*-fpm.service")
	sh(t, "systemctl start nginx "+php)
	neighbourIsServed := func(t *testing.T) {
		t.Helper()
		want(t, sh(t, fetch("ben?mb=20")), "ok 200")
	}

	t.Run("a request that is too big fails alone", func(t *testing.T) {
		want(t, sh(t, fetch("ann?mb=200")+" | tail -c 3"), "502")
		want(t, sh(t, fetch("ann?mb=50")), "ok 200")
		want(t, sh(t, fetch("ben?mb=200")), "ok 200")
	})
	t.Run("the site, cron and a login have one budget", func(t *testing.T) {
		overSSH(t, "ann", "(until [ -e /run/go ]; do sleep 1; done; exec yes) >/dev/null 2>&1 &")
		sh(t, "rm -f /run/crond.reboot; echo '@reboot ann exec yes >/dev/null' >/etc/cron.d/test; systemctl start cron")
		defer sh(t, "pkill -KILL -U ann 'yes|php'; rm /run/go")
		guest.Start(t, exec.Command("curl", "-s", "http://127.0.0.1:8080/ann?spin"))
		waitOutput(t, "touch /run/go; pgrep -c -r R -U ann 'yes|php'", "3")
		wantBetween(t, "percent", percentOf(10*time.Second, "ann")["ann"], 47.5, 52.5)
		neighbourIsServed(t)
		want(t, sh(t, "grep -c corral.pause $(pgrep -U ann | sed 's|.*|/proc/&/cgroup|') -h | sort -u; grep nr_throttled "+sliceDir("ben")+"/cpu.stat"), "0\nnr_throttled 0")
	})
	t.Run("a suspension loses nothing", func(t *testing.T) {
		sh(t, "gpasswd -a ann suspended")
		// She is still logged in.
		waitOutput(t, "{ "+cgroupsOf("ann", "'.*'")+"; } | sed 's/.*suspended.*/yes/' | sort -u", "yes")
		var answer guest.Transcript
		// Each gets a new worker, which starts as root.
		request := exec.Command("sh", "-c", "for i in 1 2 3; do "+fetch("ann")+" & sleep 0.5; done; wait")
		request.Stdout = &answer
		guest.Start(t, request)
		waitOutput(t, "{ "+cgroupsOf("ann", "'php.*'")+"; } | grep -c -m1 suspended", "1")
		neighbourIsServed(t)
		// A cron job or a worker that starts meanwhile has run, mostly as root, before it is suspended.
		before := percentOf(4*time.Second, "ann")["ann"]
		if answer.String() != "" || before > 10 {
			t.Errorf("the site said %q, and used %v%% of a core", answer.String(), before)
		}
		sh(t, "gpasswd -d ann suspended")
		want(t, overSSH(t, "ann", "echo back"), "back")
		// The pool may have ended its workers as idle meanwhile, and starts another only for a new connection.
		waitOutput(t, fetch("ann")+" -m 5", "ok 200")
		answer.Await(t, "(200.*){3}")
	})
	t.Run("a change of plan", func(t *testing.T) {
		sh(t, "gpasswd -d ann bronze; gpasswd -a ann gold")
		waitOutput(t, "cat "+sliceDir("ann")+"/cpu.max; rctl -l user:ann | grep -c gold", "200000 100000\n3")
		want(t, sh(t, fetch("ann?mb=200")), "ok 200")
	})
	t.Run("a restart ends the workers", func(t *testing.T) {
		guest.Start(t, exec.Command("curl", "-s", "http://127.0.0.1:8080/ben?spin"))
		waitOutput(t, "pgrep -c -r R -U ben php", "1")
		sh(t, "systemctl restart "+php)
		waitOutput(t, "pgrep -c -U ben php", "0")
		neighbourIsServed(t)
	})
	t.Run("PostgreSQL, a user's systemd and rootless Podman work", func(t *testing.T) {
		sh(t, "systemctl start postgresql@$PGVERSION-main")
		want(t, sh(t, "cd /; sudo -u postgres /usr/lib/postgresql/$PGVERSION/bin/psql -Atc 'select 6 * 7'"), "42")
		cgroup := sh(t, cgroupsOf("postgres", "postgres"))
		waitOutput(t, "echo "+cgroup+" | cut -d/ -f2; cut -d' ' -f1 '/sys/fs/cgroup"+cgroup+"/cpu.max'", "system.slice\n200000")
		want(t, sh(t, "systemctl stop postgresql@$PGVERSION-main; systemctl show -P Result postgresql@$PGVERSION-main"), "success")
		want(t, overSSH(t, "ben", "systemd-run -q --user --wait --pipe id -un; podman run --rm --memory 64m --rootfs ~/image cat /sys/fs/cgroup/memory.max"), "ben\n67108864")
	})
	t.Run("a logout ends only the login", func(t *testing.T) {
		startPool(t, "pool", "", "ben", "tail -f /dev/null")
		startUnit(t, "own", "--uid ben tail -f /dev/null")
		waitOutput(t, cgroupsOf("ben", "tail"), "/"+own+"\n"+bensScope)
		// This asks of systemd what a logout does under KillUserProcesses=yes.
		sh(t, "loginctl terminate-user ben")
		waitOutput(t, "systemctl is-active user@4002", "inactive")
		want(t, sh(t, "corral reload; pgrep -c -r S -x -U ben tail"), "2")
	})
}

func TestServerKeepsTheAdministratorsSettings(t *testing.T) {
	useServer(t)
	const dropIn = "/run/systemd/system/user-4001.slice.d/50-site.conf"
	t.Cleanup(func() { sh(t, "rm "+dropIn+"; umount /mnt; losetup -D; rm /run/image; systemctl daemon-reload") })
	disk := sh(t, `modprobe loop; modprobe btrfs; truncate -s 120M /run/image; mkfs.btrfs -q /run/image >&2; mount -o loop /run/image /mnt
		mkdir -p $(dirname `+dropIn+`); printf '[Slice]\nMemoryLimit=200M\nIOReadBandwidthMax=/mnt 5M\n' >`+dropIn+`; systemctl daemon-reload; cat /sys/block/loop0/dev`)
	startUnit(t, "login", "--uid ann --slice user-4001.slice sleep 600")
	const look = "cat memory.max memory.high io.max | cut -d' ' -f1,2 | sort | xargs"
	before := sh(t, "cd "+sliceDir("ann")+"; "+look)
	want(t, before, "209715200 "+disk+" rbps=5000000 max")

	vda := sh(t, "cat /sys/block/vda/dev")
	files := guest.Setup{Rules: "ann io plan/%u slice", Config: `template plan/%u { io { io.max = "` + vda + ` rbps=7000000"; } }`, Limits: "user:ann:memoryuse:deny=1g"}
	configure(t, files)
	for _, change := range []string{"true", "systemctl daemon-reload"} {
		waitOutput(t, change+"; cd "+sliceDir("ann")+"; "+look, "1073741824 209715200 "+vda+" rbps=7000000 "+disk+" rbps=5000000")
	}
	putInForce(t, guest.Setup{})
	waitOutput(t, "cd "+sliceDir("ann")+"; cat memory.max memory.high; grep -o 'rbps=5[0-9]*' io.max", "209715200\nmax\nrbps=5000000")
}

func TestServerKeepsOomdOffWhatIsHeld(t *testing.T) {
	useServer(t)
	t.Cleanup(func() { sh(t, "systemctl stop systemd-oomd.socket systemd-oomd; swapoff /dev/vda") })
	sh(t, `mkswap -q /dev/vda; swapon /dev/vda; printf '[OOM]\nDefaultMemoryPressureDurationSec=4s\n' >/etc/systemd/oomd.conf; systemctl start systemd-oomd`)
	configure(t, guest.Setup{Limits: "user:ann:memoryuse:deny=30m"})
	guest.Write(t, "/run/thrash", `vec($all, 50e6, 8) = 1; while (1) { for ($i = 0; $i < 50e6; $i += 4096) { vec($all, $i, 8)++ } }`)
	const watched = "-p ManagedOOMMemoryPressure=kill -p ManagedOOMMemoryPressureLimit=1% "
	startUnit(t, "own", watched+"--uid ann perl /run/thrash")
	waitOutput(t, "pgrep -c -U ann perl; cat /sys/fs/cgroup/"+own+"/memory.high", fmt.Sprint("1\n", 30<<20))
	// The control has the same limit from systemd, and starts later.
	startUnit(t, "control", watched+"-p MemoryHigh=30M --uid eve perl /run/thrash")
	waitOutput(t, "systemctl is-active control", "failed")
	stalls, _ := strconv.Atoi(strings.TrimPrefix(sh(t, "grep ^high /sys/fs/cgroup/"+own+"/memory.events"), "high "))
	if state := sh(t, "systemctl show -P ActiveState own"); state != "active" || stalls == 0 {
		t.Errorf("after %d stalls it is %s", stalls, state)
	}
}
