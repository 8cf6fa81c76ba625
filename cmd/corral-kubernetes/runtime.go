package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"strings"
	"time"

	nri "github.com/containerd/nri/pkg/api"
	"github.com/containerd/nri/pkg/stub"

	"corral/accounting/containers"
	"corral/internal/proc"
)

// plugin hears of pods through NRI. It never returns an error, which would fail the pod.
type plugin struct{ *pods }

// The library takes a method with the wrong signature for one that is left out.
var _ interface {
	stub.SynchronizeInterface
	stub.RunPodInterface
	stub.PostCreateContainerInterface
	stub.StartContainerInterface
	stub.RemovePodInterface
} = plugin{}

func followRuntime(ctx context.Context, socket string, p *pods) {
	for last := ""; ctx.Err() == nil; proc.Sleep(ctx, retryDelay) {
		connection, end := context.WithCancel(ctx)
		s, err := stub.New(plugin{p}, stub.WithPluginName("corral"), stub.WithPluginIdx("90"), stub.WithSocketPath(socket), stub.WithOnClose(end), stub.WithLogger(quiet{}))
		if err == nil {
			err = s.Run(connection)
		}
		if err == nil || connection.Err() != nil {
			err = errors.New("the runtime closed the connection")
		}
		if end(); err.Error() != last && ctx.Err() == nil {
			slog.Warn("NRI is off", "error", err)
		}
		last = err.Error()
		p.mu.Lock()
		p.sources.NRI = last
		p.mu.Unlock()
	}
}

// quiet drops the library's lines, of which each try has several.
type quiet struct{}

func (quiet) Debugf(context.Context, string, ...any) {}
func (quiet) Infof(context.Context, string, ...any)  {}
func (quiet) Warnf(context.Context, string, ...any)  {}
func (quiet) Errorf(context.Context, string, ...any) {}

// note needs the lock.
func (p plugin) note(sandbox *nri.PodSandbox, some ...*nri.Container) {
	pod := containers.Pod{
		UID: sandbox.GetUid(), Namespace: sandbox.GetNamespace(), Name: sandbox.GetName(), Limits: sandbox.GetAnnotations()[containers.Annotation],
		Labels: maps.Clone(sandbox.GetLabels()), Containers: map[string]containers.PodContainer{},
	}
	// The kubelet adds these.
	maps.DeleteFunc(pod.Labels, func(key, _ string) bool { return strings.HasPrefix(key, "io.kubernetes.") })
	for _, c := range some {
		notes := c.GetAnnotations()
		image := cmp.Or(c.GetImage().GetName(), notes["io.kubernetes.cri.image-name"], notes["io.kubernetes.cri-o.ImageName"])
		pod.Containers[c.GetName()] = containers.PodContainer{ID: c.GetId(), Image: image}
	}
	p.sandboxes[sandbox.GetId()] = pod.UID
	p.describe(pod, false)
}

// Synchronize comes at each connection.
func (p plugin) Synchronize(_ context.Context, sandboxes []*nri.PodSandbox, all []*nri.Container) ([]*nri.ContainerUpdate, error) {
	inSandbox := map[string][]*nri.Container{}
	for _, c := range all {
		if c.GetState() != nri.ContainerState_CONTAINER_STOPPED {
			inSandbox[c.GetPodSandboxId()] = append(inSandbox[c.GetPodSandboxId()], c)
		}
	}
	p.locked(func() {
		clear(p.sandboxes)
		for _, sandbox := range sandboxes {
			p.note(sandbox, inSandbox[sandbox.GetId()]...)
		}
		p.sources.NRI = ""
	})
	slog.Info("NRI is on", "pods", len(sandboxes))
	return nil, nil
}

// RunPodSandbox waits for nothing, so that the pod is bound while its containers are made.
func (p plugin) RunPodSandbox(_ context.Context, sandbox *nri.PodSandbox) error {
	p.locked(func() { p.note(sandbox) })
	return nil
}

// PostCreateContainer comes before the container has a cgroup, so that its start mostly finds it bound.
func (p plugin) PostCreateContainer(_ context.Context, sandbox *nri.PodSandbox, c *nri.Container) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.note(sandbox, c)
	return nil
}

// StartContainer comes when the container has its cgroup, and holds its entry point.
func (p plugin) StartContainer(ctx context.Context, sandbox *nri.PodSandbox, c *nri.Container) error {
	// The runtime drops a plugin that is late.
	patience := stub.DefaultRequestTimeout
	if deadline, has := ctx.Deadline(); has {
		patience = time.Until(deadline)
	}
	ctx, cancel := context.WithTimeout(ctx, patience*3/4)
	defer cancel()
	p.mu.Lock()
	p.note(sandbox, c)
	p.mu.Unlock()
	if _, err := p.tell(ctx); err != nil {
		slog.Warn("a container starts before its rules bind", "namespace", sandbox.GetNamespace(), "pod", sandbox.GetName(), "error", err)
	}
	return nil
}

// RemovePodSandbox may be for one that a later sandbox of the pod has replaced.
func (p plugin) RemovePodSandbox(_ context.Context, sandbox *nri.PodSandbox) error {
	p.locked(func() { delete(p.sandboxes, sandbox.GetId()) })
	return nil
}
