//go:build guest

package realworld

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"corral/internal/guest"
)

// ann and ben are students, dan is staff, and eve is neither. yan and zed are students whom only NSS knows.
var uids = map[string]int{"ann": 4001, "ben": 4002, "dan": 4003, "eve": 4004, "yan": 4005, "zed": 4006}

const setUpServer = `
groupadd students
for user in ann:4001 ben:4002 dan:4003 eve:4004; do useradd -m -s /bin/sh -p '*' -u ${user#*:} ${user%:*}; done
gpasswd -M ann,ben students; gpasswd -M dan staff
for user in 'yan:*:4005' 'zed:*:4006'; do echo "$user:$(getent group students | cut -d: -f3)::/:/bin/sh"; done >/var/lib/extrausers/passwd
sed -i 's/^passwd:.*/& extrausers/' /etc/nsswitch.conf
echo '%students ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/students
echo "127.0.0.1 localhost $(hostname)" >/etc/hosts

ssh-keygen -q -t ed25519 -N '' -f /run/key; install -m 644 /run/key.pub /etc/ssh/test_keys; rm -f /etc/update-motd.d/*
printf 'AuthorizedKeysFile /etc/ssh/test_keys\nListenAddress 127.0.0.1\nKexAlgorithms curve25519-sha256\n' >/etc/ssh/sshd_config.d/test.conf
rm -f /etc/systemd/user/sockets.target.wants/*agent*
printf '[Login]\nUserStopDelaySec=0\n' >>/etc/systemd/logind.conf

mkdir -p /srv/image/bin; cp /bin/busybox /srv/image/bin; for tool in sh sleep id cat; do ln -s busybox /srv/image/bin/$tool; done
mkdir -p /srv/image/proc /srv/image/sys /srv/image/dev /srv/image/etc /srv/image/run
for user in ann ben; do cp -a /srv/image /home/$user; chown -hR $user: /home/$user/image; done
printf '[containers]\nnetns="none"\n[engine]\nevents_logger="none"\n' >/etc/containers/containers.conf
printf '[storage]\ndriver="vfs"\nrunroot="/run/containers"\ngraphroot="/var/lib/containers"\n' >/etc/containers/storage.conf

cp "$(command -v corral)" /usr/bin
for unit in corral cgconfig cgred; do sed 's|@PREFIX@|/usr|' "$CORRAL_SOURCE/packaging/$unit.service" >/lib/systemd/system/$unit.service; done
echo CORRAL_FLAGS=--tell-users >/etc/default/corral
systemctl start systemd-logind systemd-user-sessions ssh
`

var serverReady sync.Once

// The service would be in the way of the next package's tests.
func TestMain(m *testing.M) {
	status := m.Run()
	_ = exec.Command("sh", "-c", "systemctl -q stop corral 2>&- && corral unload").Run()
	os.Exit(status)
}

// useServer sets the machine up, the first time.
func useServer(t *testing.T) {
	serverReady.Do(func() { sh(t, setUpServer) })
	t.Setenv("PGVERSION", sh(t, "ls /usr/lib/postgresql"))
	showJournalIfFailed(t)
}

func showJournalIfFailed(t *testing.T) {
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(guest.Run(t, exec.Command("journalctl", "-n", "60", "--no-hostname")).Stdout)
		}
	})
}

// configure puts the three files in force. The daemon is shared, and has no rules between tests.
func configure(t *testing.T, files guest.Setup) {
	t.Helper()
	guest.RemoveNewCgroups(t)
	putInForce(t, files)
	t.Cleanup(func() {
		writeFiles(t, guest.Setup{})
		sh(t, "! systemctl -q is-active corral || corral reload")
	})
}

func putInForce(t *testing.T, files guest.Setup) {
	t.Helper()
	writeFiles(t, files)
	sh(t, "if systemctl -q is-active corral; then corral reload; else systemctl start corral; fi")
}

func writeFiles(t *testing.T, files guest.Setup) {
	guest.Write(t, "/etc/cgrules.conf", files.Rules)
	guest.Write(t, "/etc/cgconfig.conf", files.Config)
	guest.Write(t, "/etc/rctl.conf", files.Limits)
}

func want(t *testing.T, got, wanted string) {
	t.Helper()
	if got != wanted {
		t.Errorf("got %q, want %q", got, wanted)
	}
}

// sh returns the output of a script that must succeed.
func sh(t *testing.T, script string) string {
	t.Helper()
	return strings.TrimSpace(guest.MustRun(t, "sh", "-ec", script))
}

func sshCommand(user, script string) *exec.Cmd {
	return exec.Command("ssh", "-F", "none", "-i", "/run/key", "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile="+os.DevNull,
		"-o", "LogLevel=ERROR", "-o", "ControlMaster=auto", "-o", "ControlPersist=yes", "-S", "/run/login-"+user, user+"@127.0.0.1", "set -e; "+script)
}

// overSSH is sh, in a login that lasts until logOut.
func overSSH(t *testing.T, user, script string) string {
	t.Helper()
	result := guest.Run(t, sshCommand(user, script))
	if result.Status != 0 {
		t.Fatalf("%s, as %s: %+v", script, user, result)
	}
	return strings.TrimSpace(result.Stdout)
}

// inNewLogin logs in beside any login that the user has, and returns what the script printed.
func inNewLogin(t *testing.T, user, script string) string {
	t.Helper()
	login := sshCommand(user, script)
	login.Args[slices.Index(login.Args, "-S")+1] = "none"
	return strings.TrimSpace(guest.Run(t, login).Stdout)
}

// waitOutput waits until a script prints what is wanted, whatever its status.
func waitOutput(t *testing.T, script, want string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := guest.Run(t, exec.Command("sh", "-c", script)); strings.TrimSpace(got.Stdout) != want {
			return fmt.Errorf("%s: got %+v, want %q", script, got, want)
		}
		return nil
	})
}

// logOut ends all that the users run.
func logOut(t *testing.T, users ...string) {
	t.Helper()
	for _, user := range users {
		guest.Run(t, exec.Command("loginctl", "terminate-user", user))
		waitOutput(t, fmt.Sprintf("pgrep -l -U %s; systemctl is-active user-%d.slice", user, uids[user]), "inactive")
	}
}
