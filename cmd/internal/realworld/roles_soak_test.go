//go:build soak

package realworld

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

func TestServerTakesARoleWrittenForLibcgroup(t *testing.T) {
	useServer(t)
	configure(t, guest.Setup{Rules: "eve:sleep memory role"})
	t.Cleanup(func() {
		sh(t, "systemctl -q disable --now cgconfig cgred; rm -f /etc/default/cgred /etc/pam.d/leftover")
	})
	const variables = "'ansible_python_interpreter=/usr/bin/python3 ansible_module_compression=ZIP_STORED'"
	for _, changed := range []string{"changed=3", "changed=0"} {
		got := sh(t, "cd testdata; LC_ALL=C.UTF-8 ANSIBLE_PIPELINING=1 ansible-playbook -e "+variables+" site.yml </dev/null")
		if !strings.Contains(got, changed) {
			t.Errorf("no %s in:\n%s", changed, got)
		}
	}
	want(t, sh(t, "cat /sys/fs/cgroup/role/memory.max; systemctl is-active cgconfig cgred; systemctl is-enabled cgconfig cgred"), "314572800\nactive\nactive\nenabled\nenabled")
	sh(t, "systemd-run --quiet --scope --unit=role-job setpriv --reuid eve sleep 600 >"+os.DevNull+" 2>&1 &")
	t.Cleanup(func() { sh(t, "pkill -u eve -x sleep") })
	waitOutput(t, "cat /proc/$(pgrep -u eve -x sleep)/cgroup", "0::/role")

	guest.Write(t, "/etc/default/cgred", "# Of old.\nSOCKET_GROUP=\"students\"\nOPTIONS='-v -f /run/cgred.log'\n")
	want(t, sh(t, `sed -i s/300M/400M/ /etc/cgconfig.conf; service cgconfig reload; service cgred restart; service cgred status >/dev/null
		cat /sys/fs/cgroup/role/memory.max; stat -c %G /run/cgred.socket; grep -c -m1 reloaded /run/cgred.log`), "419430400\nstudents\n1")

	guest.Write(t, "/etc/pam.d/leftover", "#session required pam_cgroup.so\nsession required pam_cgroup.so\n")
	want(t, sh(t, "corral check 2>&1 | grep pam_cgroup | cut -d' ' -f1"), "/etc/pam.d/leftover:2:")

	guest.Write(t, "/etc/cgconfig.conf", "group {")
	for _, words := range []string{"reload cgconfig", "restart cgconfig", "restart cgred"} {
		if got := guest.Run(t, exec.Command("systemctl", strings.Fields(words)...)); got.Status == 0 {
			t.Errorf("%s succeeded on a bad file", words)
		}
	}
	want(t, sh(t, "systemctl is-active corral cgconfig || true; cat /sys/fs/cgroup/role/memory.max"), "active\nfailed\n419430400")
}
