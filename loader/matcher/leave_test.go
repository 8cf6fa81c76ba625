package matcher

import (
	"strings"
	"testing"
)

func TestLeave(t *testing.T) {
	leave, err := ParseLeave([]string{"jobs/batch-*"})
	if err != nil {
		t.Fatal(err)
	}
	id := strings.Repeat("0a", 32)
	for cgroup, left := range map[string]bool{
		"/system.slice/docker-1a2b.scope": true, "/machine.slice/vm.scope/emulator": true, "/kubepods.slice/x": true,
		"/slurm/uid_1/job_2": true, "/system.slice/slurmstepd.scope/job_2": true, "/jobs/batch-7/step": true,
		"/a.slice/b.service/libpod-payload-" + id: true, "/custom.slice/docker-" + id + ".scope/init": true, "/k8s.io/" + id: true,
		"/user.slice/user-1000.slice/user@1000.service/libpod-" + id + ".scope": false,
		"/": false, "/jobs": false, "/system.slice/sshd.service": false,
		// A user names the units of their own manager.
		"/user.slice/user-1000.slice/user@1000.service/app.slice/docker-1a2b.scope": false,
	} {
		if got := leave.Covering(cgroup); (got != "") != left {
			t.Errorf("%s: covered by %q", cgroup, got)
		}
	}
	if only, err := ParseLeave([]string{"none", "/a"}); err != nil || len(only) != 1 || only[0] != "/a" {
		t.Errorf("%q, %v", only, err)
	}
	if _, err := ParseLeave([]string{"["}); err == nil {
		t.Error("a broken glob was accepted")
	}
}
