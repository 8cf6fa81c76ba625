//go:build guest

package daemon_test

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"corral/accounting"
	"corral/accounting/containers"
	"corral/cmd/internal/api"
	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

// A real node leaves too little of an emulated CPU to measure shares by, so these pods are cgroups made by hand.
//
//guest:only counted
func TestANamespacesCPUFollowsDemandAmongItsPods(t *testing.T) {
	d := guest.StartDaemon(t, guest.Setup{Limits: "jail:namespace=shop:pcpu:deny=30\n"})
	const kubelets = "50000 100000"
	var dirs []string
	var workers []*guest.Worker
	for i, namespace := range []string{"shop", "shop", "shop", "blog"} {
		pod := containers.Pod{UID: fmt.Sprintf("%032x", i), Namespace: namespace, Name: fmt.Sprint("web-", i)}
		dir := "/sys/fs/cgroup/kubepods/pod" + pod.UID
		container := fmt.Sprintf("%s/%064x", dir, i)
		guest.Must(t, os.MkdirAll(container, 0o755))
		guest.Write(t, "/sys/fs/cgroup/cgroup.subtree_control", "+cpu")
		guest.Write(t, "/sys/fs/cgroup/kubepods/cgroup.subtree_control", "+cpu")
		guest.Write(t, dir+"/cpu.max", kubelets)
		guest.Must(t, containers.PodFilesIn(d.StateDir).Write(pod))
		worker := guest.StartWorker(t, exec.Command("consume"))
		guest.Write(t, container+"/cgroup.procs", fmt.Sprint(worker.PID))
		dirs, workers = append(dirs, dir), append(workers, worker)
	}
	_, err := api.PodsRoute.Call(t.Context(), d.StateDir, accounting.Sources{})
	guest.Must(t, err)

	percentOf := func(dir string) float64 {
		var quota, period float64
		_, err := fmt.Sscan(guest.Read(t, dir+"/cpu.max"), &quota, &period)
		guest.Must(t, err)
		return 100 * quota / period
	}
	sumOfShares := func() float64 { return percentOf(dirs[0]) + percentOf(dirs[1]) + percentOf(dirs[2]) }
	wantUse := func(wanted ...float64) {
		t.Helper()
		const window = 4 * time.Second
		guest.Eventually(t, func() error {
			for i, want := range wanted {
				if share := percentOf(dirs[i]); math.Abs(share-want) > want/25 {
					return fmt.Errorf("pod %d has a share of %v%%, want %v%%", i, share, want)
				}
			}
			// The first pod had it all until the others came.
			if sum := sumOfShares(); sum > 30.01 {
				return fmt.Errorf("the shares add up to %v%%", sum)
			}
			return nil
		})
		seconds := func(i int) (used float64) {
			_, _ = fmt.Sscan(cgroupfs.ValueAfter(guest.Read(t, dirs[i]+"/cpu.stat"), "usage_usec"), &used)
			return used / 1e6
		}
		began, before := time.Now(), []float64{seconds(0), seconds(1)}
		time.Sleep(window)
		for i, want := range wanted {
			got := 100 * (seconds(i) - before[i]) / time.Since(began).Seconds()
			if t.Logf("pod %d used %.1f%%", i, got); math.Abs(got-want) > 0.15*want {
				t.Errorf("want %v%%", want)
			}
		}
	}
	workers[0].Begin(t, "spin", -1, 1000)
	wantUse(30)
	workers[1].Begin(t, "spin", -1, 1000)
	wantUse(15, 15)
	if rules := guest.MustRun(t, "rctl", "--json", "-l", "jail:namespace=shop"); !strings.Contains(rules, "cpu.max on its pods") {
		t.Errorf("the rule is held so: %s", rules)
	}

	d.Stop(syscall.SIGKILL)
	if sum, bystander := sumOfShares(), guest.Read(t, dirs[3]+"/cpu.max"); sum > 30.01 || bystander != kubelets {
		t.Errorf("with no daemon the shares add up to %v%%, and another namespace's pod has %q", sum, bystander)
	}
	guest.MustRun(t, "corral", "unload", "--pin-dir", d.PinDir)
	for _, dir := range dirs {
		if got := guest.Read(t, dir+"/cpu.max"); got != kubelets {
			t.Errorf("%s is left with %q", dir, got)
		}
	}
}
