//go:build guest

package realworld

import (
	"fmt"
	"strings"
	"testing"

	"corral/internal/guest"
)

// engine is how to run a container of the image busy.
type engine struct{ command, setUp, tearDown, flags string }

var (
	podman = engine{"podman", "tar -C /srv/image -c . | podman import -q - busy", "podman rmi -f busy", ""}
	docker = engine{"docker", `mkdir -p /etc/docker
		echo '{"data-root": "/srv/docker", "bridge": "none", "iptables": false, "storage-driver": "vfs"}' >/etc/docker/daemon.json
		systemctl start docker; tar -C /srv/image -c . | docker import - busy`,
		"systemctl stop docker.socket docker containerd", "--network none --security-opt apparmor=unconfined"}
)

func (e engine) run(flags, script string) string {
	return fmt.Sprintf("%s run %s %s busy sh -c '%s'", e.command, e.flags, flags, script)
}

// children returns how many of twelve the container's first instructions can start.
func (e engine) children(t *testing.T, flags string) string {
	return sh(t, e.run("--rm "+flags, "for i in 1 2 3 4 5 6 7 8 9 10 11 12; do sleep 9 & echo; done")+" 2>/dev/null | wc -l")
}

func (e engine) use(t *testing.T, limits string) {
	useServer(t)
	sh(t, "ln -sf busybox /srv/image/bin/dd; "+e.setUp)
	t.Cleanup(func() { sh(t, e.command+" ps -aq | xargs -r "+e.command+" rm -f; "+e.tearDown) })
	configure(t, guest.Setup{Limits: limits})
}

const byNames = `jail:web:maxproc:deny=5
jail:label=tier=free:maxproc:deny=7
jail:image=busy:maxproc:deny=10
user:ann:maxproc:deny=3
`

func (e engine) testNames(t *testing.T) {
	want(t, e.children(t, "--name web --user 4001"), "4")
	want(t, e.children(t, "--label tier=free"), "6")
	want(t, e.children(t, "--name website --label tier=freer --user 4001"), "9")
}

// From 4.8 its records are in SQLite.
//
//guest:also trixie
func TestServerPodmansContainersAreFoundByName(t *testing.T) {
	podman.use(t, byNames)
	podman.testNames(t)
}

func TestServerDockersContainersAreFoundByName(t *testing.T) {
	docker.use(t, byNames)
	docker.testNames(t)
	wantText(t, sh(t, "corral status"), "has its rules from its first instruction")
	waitOutput(t, `corral events --since 10m | grep -m 1 "jail:web.*docker-" | grep -o "container=[^ ]*"`, "container=web")

	// It writes until it is deep in debt, and has more to write when it is stopped.
	const writer = `trap "dd if=/dev/zero of=/last bs=1M count=8 conv=fsync 2>&-; exit 0" TERM; while :; do dd if=/dev/zero of=/data bs=4M count=1 2>&-; done`
	sh(t, "rctl -a jail:db:writebps:throttle=50k")
	id := sh(t, docker.run("-d --name old", "sleep 600"))
	sh(t, "rctl -a jail:"+id[:6]+":nthr:log=50; "+docker.run("-d --name db", writer))
	t.Run("they are shown by name", func(t *testing.T) {
		const row = "corral top --once | grep -Ec '^jail:%s +maxproc +deny +[12] +%d '"
		waitOutput(t, fmt.Sprintf(row, "old", 10), "1")
		sh(t, "docker rename old web")
		waitOutput(t, fmt.Sprintf(row, "web", 5), "1")
		wantText(t, sh(t, "curl -s 127.0.0.1:9742/metrics"), `corral_usage_objects{name="web",resource="maxproc",subject="jail"} 1`)
		wantText(t, sh(t, "corral explain $(docker inspect -f '{{.State.Pid}}' db)"), "jail:db")
		waitOutput(t, "corral report --since 5m --top 0 | grep -c '^jail:db '", "1")
		wantText(t, sh(t, "rctl -a jail:webb:nthr:log=9 2>&1; rctl -r jail:webb"), `did you mean "web"?`)
	})
	t.Run("a throttled one stops cleanly", func(t *testing.T) {
		waitOutput(t, "cat /sys/fs/cgroup/system.slice/docker-*/corral.pause*/cgroup.freeze | grep -m 1 1", "1")
		want(t, sh(t, "docker stop -t 25 db >/dev/null; docker inspect -f '{{.State.ExitCode}}' db"), "0")
	})
	t.Run("a rule by id ends with its container", func(t *testing.T) {
		sh(t, "docker kill web; docker start web; docker rm -f db")
		if rules := sh(t, "rctl"); !strings.Contains(rules, id[:6]) {
			t.Errorf("after a restart the rules are\n%s", rules)
		}
		sh(t, "docker rm -f web")
		waitOutput(t, "rctl ::nthr; rctl -r jail:db 2>&-", "")
	})
}
