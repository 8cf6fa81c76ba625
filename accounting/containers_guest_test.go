//go:build guest

package accounting

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/rules/rctl"
)

//guest:also newest
//guest:quick v2
func TestRulesOnUsersLeaveAloneOnlyRootsContainers(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	id := strings.Repeat("c0ffee42", 8)
	for _, dir := range []string{"/own", "/open"} {
		guest.Must(t, os.MkdirAll(jailDir(dir), 0o755))
	}
	guest.Must(t, os.Chown(jailDir("/own"), int(n.uid), 0))
	guest.Must(t, os.Chmod(jailDir("/open"), 0o775))
	r.set(t, parse(t, "user:%d:nthr:deny=2", n.uid), parse(t, "loginclass:%d-%[1]d:nthr:deny=3", n.uid), parse(t, "jail:/limited:nthr:deny=5"))

	for _, jail := range []string{
		"/a/docker-" + id + ".scope", "/a/libpod-" + id + ".scope/container", "/docker/" + id, "/a/b/cri-containerd-" + id + ".scope", "/lxc.payload.web/own",
	} {
		tenant{n.uid, jail}.start(t).must(t, "thread", 5, 0)
	}
	tenant{n.uid, "/limited/" + id}.start(t).expect(t, "thread", 0, 4, unix.EAGAIN)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.NThr: 0})

	for _, jail := range []string{
		"/own/docker-" + id + ".scope", "/own/a/" + id, "/open/" + id, "/a/libpod-conmon-" + id + ".scope", "/a/docker-registry.service", "/a/" + id[:63], "/slurm/job_1",
	} {
		w := tenant{n.uid, jail}.start(t)
		if done, errno := w.Do(t, "thread", 5, 0); done != 1 || errno != unix.EAGAIN {
			t.Errorf("in %s the user got %d more threads, and %v", jail, done, errno)
		}
		w.kill()
		r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.NThr: 0})
	}
	r.waitConsistent(t)
}
