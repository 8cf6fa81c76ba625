//go:build guest

package kubernetes

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

const mib, daemonSet = 1 << 20, "/apis/apps/v1/namespaces/default/daemonsets/corral"

// The last three would stop the node, if they bound.
const rules = `jail:namespace=shop:maxproc:deny=20
jail:label=tier=free:writebps:throttle=1m
jail:image=test/other:openfiles:deny=20/process
jail:pod=blog/cron-*:memoryuse:sigkill=60m
jail:namespace=default:nthr:deny=1
jail:kubelet:nthr:deny=1
jail:containerd:maxproc:deny=1
`

func scrape() string {
	response, err := http.Get("http://127.0.0.1:9742/metrics")
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return string(text)
}

func status() string {
	text, _ := exec.Command("corral", "status").CombinedOutput()
	return string(text)
}

func (p *pod) wantFirstStep(t *testing.T, count int64, refusal syscall.Errno) {
	t.Helper()
	if done, got := p.FinishWithin(t, patience); done != count || got != refusal {
		t.Fatalf("%s: its first step worked %d times and ended in %v; want %d and %v", p.path, done, got, count, refusal)
	}
	p.PID = pidIn(p.cgroup, "consume")
}

func mustFind(t *testing.T, cgroup, name string) int {
	t.Helper()
	pid := pidIn(cgroup, name)
	if pid == 0 {
		t.Fatalf("%s does not run in %s", name, cgroup)
	}
	return pid
}

func (p *pod) isFrozen() bool {
	files, _ := filepath.Glob(p.cgroup + "/*/corral.pause*/cgroup.freeze")
	for _, file := range files {
		if text, _ := os.ReadFile(file); string(text) == "1\n" {
			return true
		}
	}
	return false
}

func (p *pod) awaitFrozen(t *testing.T, wanted bool) {
	t.Helper()
	awaitText(t, func() string { return fmt.Sprint(p.isFrozen()) }, fmt.Sprint(wanted))
}

func (p *pod) written(t *testing.T) float64 {
	process, err := procfs.NewProc(p.PID)
	counts, unread := process.IO()
	guest.Must(t, errors.Join(err, unread))
	return float64(counts.WriteBytes)
}

// One test, since the node takes over a minute to start. Each part leaves what the next needs.
//
//guest:needs kubernetes
func TestKubernetesChart(t *testing.T) {
	n := startNode(t)
	part := func(name string, test func(t *testing.T)) {
		if !t.Run(name, test) {
			t.FailNow()
		}
	}
	guest.MustRun(t, "helm", "install", "corral", guest.Source("packaging/kubernetes"), "--set-file", "rules="+guest.Write(t, disk+"/rctl.conf", rules))
	corral, _ := n.awaitCorral(t, "")

	first := n.startPod(t, podSpec{namespace: "shop", name: "first", image: "other", labels: object{"tier": "free"}, step: "write", count: 1, size: 1})
	first.Begin(t, "open", 50, 0)
	neighbour := n.startPod(t, podSpec{namespace: "blog", name: "cron-1", image: "worker", limits: "maxproc:deny=2 pcpu:exempt", step: "fork", count: 25})
	tenant := n.startPod(t, podSpec{namespace: "shop", name: "tenant", image: "worker", limits: "nthr:deny=16 memoryuse:deny=40m maxproc:deny=999", step: "thread", count: 50})
	part("rules bind before the entry point", func(t *testing.T) {
		first.wantFirstStep(t, 1, 0)
		first.wantFirstStep(t, 16, unix.EMFILE)
		// Its sandbox has one.
		tenant.wantFirstStep(t, 14, unix.EAGAIN)
		awaitText(t, status, "NRI holds each container")
		n.awaitEvent(t, "first", "LimitDenied: consume was denied by jail:image=test/other:openfiles:deny=20/process")
		n.awaitEvent(t, "tenant", "LimitDenied: consume was denied by jail:pod=shop/tenant:nthr:deny=16")
	})
	part("a bad annotation is told of and binds nothing", func(t *testing.T) {
		neighbour.wantFirstStep(t, 25, 0)
		n.awaitEvent(t, "cron-1", `InvalidLimits: The annotation corral/limits is refused: "pcpu:exempt": exempt is only for the administrator`)
	})
	part("a namespace's pods share a budget", func(t *testing.T) {
		first.Must(t, "fork", 14, 0)
		// The annotation lifts nothing.
		n.must(t, "PATCH", tenant.path, object{"metadata": object{"annotations": object{"corral/limits": "memoryuse:deny=40m maxproc:deny=999"}}})
		awaitText(t, func() string { return fmt.Sprint(strings.Contains(scrape(), "tenant:nthr:deny")) }, "false")
		tenant.Expect(t, "fork", 0, 2, unix.EAGAIN)
		awaitText(t, scrape, `corral_usage_objects{name="namespace=shop",namespace="shop",resource="maxproc",subject="jail"} 20`)
		awaitText(t, scrape, `corral_usage_objects{name="pod=shop/first",namespace="shop",pod="first",resource="maxproc",subject="jail"} 16`)
		awaitText(t, status, "the kubelet, the runtime and Corral's own pod are never limited")
	})
	part("a writer is held to its rate beside a neighbour", func(t *testing.T) {
		const window = 30 * time.Second
		writer := first
		writer.Begin(t, "write", 150*64, mib/64)
		// Its first burst is paid for before the window.
		writer.awaitFrozen(t, true)
		caught := writer.written(t)
		awaitText(t, func() string { return fmt.Sprint(writer.written(t) > caught+2*mib) }, "true")
		began, before := time.Now(), writer.written(t)
		neighbour.Must(t, "write", 4*int64(window.Seconds()), mib/2)
		wasPaused := guest.IsInPauseCgroup(neighbour.PID)
		time.Sleep(time.Until(began.Add(window)))
		share := (writer.written(t) - before) / time.Since(began).Seconds() / mib
		t.Logf("it wrote %.1f%% of its amount", 100*share)
		if share < 0.95 || share > 1.05 || wasPaused || strings.Contains(n.events(t, "cron-1"), "LimitThrottled") {
			t.Errorf("that is not within 5%%, or its neighbour was paused (%v)", wasPaused)
		}
		n.awaitEvent(t, "first", "LimitThrottled: consume is throttled by jail:label=tier=free:writebps:throttle=1024K")
		if count := strings.Count(n.events(t, "first"), "LimitThrottled"); count != 1 {
			t.Errorf("its many pauses made %d Events", count)
		}
		n.must(t, "PATCH", writer.path, object{"metadata": object{"labels": object{"tier": "paid"}}})
		if _, refusal := writer.Finish(t); refusal != 0 {
			t.Errorf("without the label its writes end in %v", refusal)
		}
	})
	part("an edited ConfigMap applies whole or not at all", func(t *testing.T) {
		edit := func(text string) {
			n.must(t, "PATCH", "/api/v1/namespaces/default/configmaps/corral", object{"data": object{"rctl.conf": text}})
		}
		edit(strings.Replace(rules, "maxproc:deny=20", "maxproc:deny=30", 1) + "jail:pod=x/y:maxprc:deny=1\n")
		n.awaitEvent(t, corral, "InvalidRules: The ConfigMap's rules are refused, and the last good ones stay: /etc/corral/rctl.conf:8:")
		awaitText(t, scrape, "corral_config_last_reload_successful 0")
		first.Expect(t, "fork", 0, 0, unix.EAGAIN)
		edit(strings.Replace(rules, "maxproc:deny=20", "maxproc:deny=21", 1))
		awaitText(t, scrape, "corral_config_last_reload_successful 1")
		first.Expect(t, "fork", 0, 1, unix.EAGAIN)
	})
	part("pods that are killed or held get Events", func(t *testing.T) {
		neighbour.Expect(t, "hog", 200*mib, 0, unix.EINTR)
		n.awaitEvent(t, "cron-1", "LimitKilled: consume was sent SIGKILL by jail:pod=blog/cron-*:memoryuse:sigkill=60M")
		tenant.Must(t, "data", 1, 200*mib)
		tenant.Begin(t, "fill", 1, 200*mib)
		n.awaitEvent(t, "tenant", "LimitHeld: consume is frozen until memory is freed, under jail:pod=shop/tenant:memoryuse:deny=40M")
	})
	part("a pod starts bound while the API server is away", func(t *testing.T) {
		meanwhile(t, "busybox ip link set eth0 %s", "down", "up")
		n.startStaticPod(t, podSpec{namespace: "blog", name: "static", image: "worker", limits: "maxproc:deny=4", step: "fork", count: 9}).wantFirstStep(t, 2, unix.EAGAIN)
	})
	part("when its whole pod is killed others run on", func(t *testing.T) {
		_, uid := n.awaitCorral(t, "")
		meanwhile(t, "systemctl kill --kill-whom main -s %s kubelet", "STOP", "CONT")
		// As in a rollout, which must release nothing.
		guest.Must(t, unix.Kill(mustFind(t, cgroupOfPod(uid), "corral-kubernet"), unix.SIGTERM))
		awaitText(t, func() string { return fmt.Sprint(pidIn(cgroupOfPod(uid), "corral-kubernet") == 0) }, "true")
		mustFind(t, cgroupOfPod(uid), "corral")
		tenant.awaitFrozen(t, true)
		sh(t, "echo 1 | tee "+cgroupOfPod(uid)+"/cgroup.kill")
		tenant.awaitFrozen(t, false)
		// So that it stays down.
		n.must(t, "PATCH", daemonSet, object{"spec": object{"template": object{"spec": object{"nodeSelector": object{"no": "such"}}}}})
	})
	late := n.startPod(t, podSpec{namespace: "blog", name: "late", image: "other", step: "open", count: 25})
	part("while it is down pods start, and the others stay bound", func(t *testing.T) {
		late.wantFirstStep(t, 25, 0)
		first.Expect(t, "fork", 0, 0, unix.EAGAIN)
	})
	part("without NRI it binds the pods that came meanwhile", func(t *testing.T) {
		guest.MustRun(t, "helm", "upgrade", "corral", guest.Source("packaging/kubernetes"), "--force-conflicts",
			"--set-file", "rules="+disk+"/rctl.conf", "--set", "nriDirectory=/run/no-nri")
		n.must(t, "PATCH", daemonSet, object{"spec": object{"template": object{"spec": object{"nodeSelector": nil}}}})
		awaitText(t, func() string {
			// At no moment of the daemon's start is a running pod free.
			first.Expect(t, "fork", 0, 0, unix.EAGAIN)
			return scrape()
		}, `corral_feature_degraded{feature="kubernetes"} 1`)
		awaitText(t, status, "NRI is off")
		n.awaitCorral(t, corral)
		late.Expect(t, "open", 0, 0, unix.EMFILE)
		n.startPod(t, podSpec{namespace: "blog", name: "last", image: "worker", limits: "maxproc:deny=5", step: "fork", count: 9}).wantFirstStep(t, 3, unix.EAGAIN)
	})
	part("uninstalling releases every limit", func(t *testing.T) {
		guest.MustRun(t, "helm", "uninstall", "corral")
		awaitText(t, func() string { _, err := os.Stat("/sys/fs/bpf/corral"); return fmt.Sprint(err) }, "no such file")
		awaitText(t, func() string { return sh(t, "cat "+tenant.cgroup+"/memory.high") }, "max")
		first.Must(t, "fork", 10, 0)
		late.Must(t, "open", 10, 0)
		if tenant.isFrozen() {
			t.Error("a pod is still frozen")
		}
	})
}
