// Corral-kubernetes runs beside the daemon in its pod. It describes the node's pods to the daemon, has it reload an
// edited ConfigMap, turns what it does into Events, and releases the limits when the DaemonSet is deleted.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	nri "github.com/containerd/nri/pkg/api"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"corral/cmd/internal/daemon"
	"corral/internal/control"
)

// retryDelay is between tries to reach the daemon or the runtime, and between looks at the rules.
const retryDelay = 2 * time.Second

type options struct {
	stateDir, limits, lastGood, nriSocket, probeAddress string
	node, daemonSet                                     string
	// self is this program's pod.
	self core.ObjectReference
}

func main() {
	o := options{stateDir: control.StateDir(), self: core.ObjectReference{APIVersion: "v1", Kind: "Pod"}}
	flag.StringVar(&o.limits, "limits", "", "have the daemon reload when this `file` changes")
	flag.StringVar(&o.lastGood, "last-good", "", "the daemon's `file` of that name, which uninstalling removes")
	flag.StringVar(&o.nriSocket, "nri-socket", nri.DefaultSocketPath, "the runtime's `socket`")
	flag.StringVar(&o.probeAddress, "probe-address", "", "serve /-/healthy and /-/ready on this `address`")
	flag.StringVar(&o.node, "node", "", "this node's `name`; without it the API server is not used")
	flag.StringVar(&o.daemonSet, "daemonset", "", "release every limit when the DaemonSet of this `name` is deleted")
	flag.StringVar(&o.self.Namespace, "namespace", "", "the `name` of this pod's namespace")
	flag.StringVar(&o.self.Name, "pod", "", "this pod's `name`")
	flag.Func("pod-uid", "this pod's `uid`", func(uid string) error { o.self.UID = types.UID(uid); return nil })
	flag.Parse()
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "corral-kubernetes:", err)
		os.Exit(1)
	}
}

func run(o options) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	var api *cluster
	events := &recorder{told: map[topic]time.Time{}}
	if o.node != "" {
		if api, err = newCluster(o); err != nil {
			return err
		}
		events.sink = api.newRecorder(ctx)
	}
	pods := newPods(o.stateDir, events, api != nil)
	if err := serveProbes(o.probeAddress, pods); err != nil {
		return err
	}
	var running sync.WaitGroup
	running.Go(func() { pods.keepTelling(ctx) })
	running.Go(func() { followRuntime(ctx, o.nriSocket, pods) })
	if o.limits != "" {
		running.Go(func() { followRules(ctx, o, events) })
	}
	if api == nil {
		running.Wait()
		return nil
	}
	go api.followPods(ctx, pods)
	go followLimits(ctx, o.stateDir, pods, events)
	// A watch that is open outlasts the account that opened it, so this one goes on to the end.
	go api.followDaemonSet(context.WithoutCancel(ctx))
	running.Wait()
	if !api.isUninstalled() {
		return nil
	}
	slog.Info("the DaemonSet is deleted, so every limit is released")
	_, err = daemon.Unload(o.stateDir, "")
	return errors.Join(err, os.RemoveAll(o.lastGood), os.RemoveAll(string(pods.files)))
}

func serveProbes(address string, pods *pods) error {
	if address == "" {
		return nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /-/healthy", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /-/ready", func(response http.ResponseWriter, _ *http.Request) {
		if !pods.isReady.Load() {
			http.Error(response, "the daemon has not bound the node's pods", http.StatusServiceUnavailable)
		}
	})
	go func() { _ = (&http.Server{Handler: mux, ReadTimeout: 10 * time.Second}).Serve(listener) }()
	return nil
}
