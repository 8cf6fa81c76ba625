package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/containerd/nri/pkg/adaptation"
	nri "github.com/containerd/nri/pkg/api"
	"github.com/sirupsen/logrus"

	"corral/cmd/internal/daemon"
	"corral/cmd/internal/demo"
	"corral/internal/proc"
)

func init() { sections["pods"] = pods }

const (
	podCount, namespaceCount = 250, 10
	// createTime stands for runc's work between a cgroup's mkdir and the next call, and is less than that takes.
	createTime = 25 * time.Millisecond
)

// podRules bind each pod, each container and each namespace. They need only the hooks that every kernel allows.
const podRules = `jail:namespace=*:writebps:throttle=1g
jail:label=tier=free:maxproc:log=1000
jail:image=nginx:nthr:log=1000
`

// pods plays the runtime with containerd's own library, and makes real cgroups with a process in each.
func pods(b *bench) error {
	logrus.SetLevel(logrus.ErrorLevel)
	var alone, medians, lasts, worst, pluginMB samples
	var ofDaemon use
	for range b.runs {
		without, err := b.startPods(func(string) error { return nil })
		if err = errors.Join(err, b.box.Kill(demo.Work+"/kubepods")); err != nil {
			return err
		}
		err = b.with(corralWith(podRules, unscraped...), usual, func(d running) error {
			plugin := exec.Command(b.corralPath + "-kubernetes")
			times, err := b.startPods(func(socket string) error {
				plugin.Args, plugin.Env = append(plugin.Args, "-nri-socket", socket), []string{"CORRAL_STATE_DIR=" + d.stateDir}
				return errors.Join(b.background("plugin", plugin), b.await("the plugin", func() bool {
					status, _ := daemon.StatusRoute.Call(b.ctx, d.stateDir, struct{}{})
					return strings.Contains(fmt.Sprint(status.Features), "NRI holds")
				}))
			})
			if err == nil {
				alone, medians = append(alone, without.median()), append(medians, times.median())
				lasts, worst = append(lasts, times[podCount*9/10:].median()), append(worst, times.quantile(0.99))
				d.settle()
				status, unread := proc.ReadStatus(plugin.Process.Pid)
				pluginMB, err = append(pluginMB, float64(status.VmRSS)/1e6), errors.Join(unread, ofDaemon.addMemory(d.pid), b.checkPodsAreBound(d))
			}
			return errors.Join(err, b.box.Kill("plugin"), b.box.Kill(demo.Work+"/kubepods"), os.RemoveAll(filepath.Join(d.stateDir, "pods")))
		})
		if err != nil {
			return err
		}
	}
	heading("NRI calls of a pod's start, up to 250 pods", "No plugin", corral.name)
	row("Median", alone.show(" ms"), medians.show(" ms"))
	row("Median of the last 25", "", lasts.show(" ms"))
	row("99th percentile", "", worst.show(" ms"))
	row("The daemon's resident memory and maps", "", ofDaemon.showMemory())
	row("Resident memory of corral-kubernetes", "", pluginMB.show(" MB"))
	return nil
}

// startPods returns the milliseconds that each waited.
func (b *bench) startPods(connect func(socket string) error) (times samples, err error) {
	socket := b.path("nri.sock")
	synchronize := func(ctx context.Context, tell adaptation.SyncCB) error { _, err := tell(ctx, nil, nil); return err }
	update := func(context.Context, []*nri.ContainerUpdate) ([]*nri.ContainerUpdate, error) { return nil, nil }
	runtime, err := adaptation.New("bench", "0", synchronize, update, adaptation.WithSocketPath(socket), adaptation.WithPluginPath(b.path("no-plugins")))
	if err != nil {
		return nil, err
	}
	defer runtime.Stop()
	if err = runtime.Start(); err == nil {
		err = connect(socket)
	}
	for i := 0; err == nil && i < podCount; i++ {
		b.podsMade++
		id := func(part int) string { return fmt.Sprintf("%032x%032x", b.podsMade, part) }
		pod := &nri.PodSandbox{
			Id: id(0), Uid: id(0)[:32], Namespace: fmt.Sprint("tenant", i%namespaceCount), Name: fmt.Sprint("web-", i),
			Labels: map[string]string{"tier": "free", "app": "web"}, Annotations: map[string]string{},
		}
		if i%5 == 0 {
			pod.Annotations["corral/limits"] = "writeiops:throttle=100000"
		}
		container := &nri.Container{Id: id(1), PodSandboxId: pod.Id, Name: "app", Annotations: map[string]string{"io.kubernetes.cri.image-name": "nginx:1"}}
		waited := 0.0
		call := func(do func() error) error {
			began := time.Now()
			defer func() { waited += millisecondsSince(began) }()
			return do()
		}
		create := func(id string) error {
			defer time.Sleep(createTime)
			return b.background(demo.Work+"/kubepods/pod"+pod.Uid+"/"+id, exec.Command("sleep", "1h"))
		}
		err = errors.Join(b.ctx.Err(), create(pod.Id),
			call(func() error { return runtime.RunPodSandbox(b.ctx, &nri.RunPodSandboxRequest{Pod: pod}) }),
			call(func() error {
				return runtime.PostCreateContainer(b.ctx, &nri.PostCreateContainerRequest{Pod: pod, Container: container})
			}),
			create(container.Id),
			call(func() error {
				return runtime.StartContainer(b.ctx, &nri.StartContainerRequest{Pod: pod, Container: container})
			}))
		time.Sleep(2 * createTime)
		times = append(times, waited)
	}
	return times, err
}

func (b *bench) checkPodsAreBound(d running) error {
	rctl := b.client(d.stateDir, "rctl", "-l", "jail:pod=tenant5/web-245/app")
	if rules, err := rctl.CombinedOutput(); err != nil || strings.Count(string(rules), "\n") != 4 {
		return errors.Join(err, fmt.Errorf("a late pod lacks some of its four rules: %s", rules))
	}
	return nil
}
