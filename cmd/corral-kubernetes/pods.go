package main

import (
	"context"
	"log/slog"
	"maps"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"corral/accounting"
	"corral/accounting/containers"
	"corral/cmd/internal/api"
	"corral/internal/proc"
)

const (
	// notYet stands for the reason until a source has been tried.
	notYet = "it has not answered yet"
	// tellRest keeps tenants who edit their pods from keeping the daemon busy.
	tellRest = 100 * time.Millisecond
	// readyPatience is how long readiness waits for a source that neither answers nor fails.
	readyPatience = 20 * time.Second
)

// pods keeps the daemon's file of each pod on the node. It is safe for concurrent use.
type pods struct {
	stateDir string
	files    containers.PodFiles
	events   *recorder
	changed  proc.Nudge
	isReady  atomic.Bool

	mu      sync.Mutex
	sources accounting.Sources
	all     map[string]containers.Pod
	// A pod lasts while either source has it. Only the runtime has the static ones.
	inAPI     map[string]bool
	sandboxes map[string]string
}

func newPods(stateDir string, events *recorder, usesAPI bool) *pods {
	p := &pods{
		stateDir: stateDir, files: containers.PodFilesIn(stateDir), events: events, changed: proc.NewNudge(), sources: accounting.Sources{NRI: notYet},
		all: map[string]containers.Pod{}, inAPI: map[string]bool{}, sandboxes: map[string]string{},
	}
	if usesAPI {
		p.sources.API = notYet
	}
	for _, pod := range p.files.All() {
		p.all[pod.UID] = pod
	}
	return p
}

// locked makes a change, and has the daemon told.
func (p *pods) locked(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	p.changed.Send()
}

// describe keeps a pod's labels and annotation unless they are current: the runtime has only those of its start. It needs the lock.
func (p *pods) describe(news containers.Pod, isCurrent bool) {
	old, isKnown := p.all[news.UID]
	next := old
	if isCurrent || !isKnown {
		next, next.Version = news, old.Version
		next.Limits = news.Limits[:min(len(news.Limits), containers.MaxAnnotationBytes+1)]
	}
	next.Containers = map[string]containers.PodContainer{}
	maps.Copy(next.Containers, old.Containers)
	maps.Copy(next.Containers, news.Containers)
	if _, err := next.Rules(); err != nil {
		p.events.refuseAnnotation(referenceTo(next), err.Error())
	}
	if reflect.DeepEqual(next, old) {
		return
	} else if err := p.files.Write(next); err != nil {
		slog.Error("cannot describe a pod to the daemon", "namespace", next.Namespace, "pod", next.Name, "error", err)
		return
	}
	p.all[next.UID] = next
}

// forgetGone needs the lock. While a source is away it may have pods that the other lacks.
func (p *pods) forgetGone() {
	if p.sources.API != "" {
		return
	}
	running := map[string]bool{}
	for _, uid := range p.sandboxes {
		running[uid] = true
	}
	maps.DeleteFunc(p.all, func(uid string, _ containers.Pod) bool {
		return !p.inAPI[uid] && !running[uid] && p.sources.NRI != notYet && p.files.Remove(uid) == nil
	})
}

func referenceTo(pod containers.Pod) *core.ObjectReference {
	return &core.ObjectReference{APIVersion: "v1", Kind: "Pod", Namespace: pod.Namespace, Name: pod.Name, UID: types.UID(pod.UID)}
}

// find returns nil for a pod that is not known.
func (p *pods) find(uid string) *core.ObjectReference {
	p.mu.Lock()
	defer p.mu.Unlock()
	if pod, isKnown := p.all[uid]; isKnown {
		return referenceTo(pod)
	}
	return nil
}

// tell returns once the daemon has bound what the files say.
func (p *pods) tell(ctx context.Context) (accounting.Sources, error) {
	p.mu.Lock()
	sources := p.sources
	p.mu.Unlock()
	refused, err := api.PodsRoute.Call(ctx, p.stateDir, sources)
	for uid, why := range refused {
		p.events.refuseAnnotation(p.find(uid), why)
	}
	return sources, err
}

// keepTelling also tells when nothing has changed, for a daemon that has started again.
func (p *pods) keepTelling(ctx context.Context) {
	const heartbeat = 10 * time.Second
	for began := time.Now(); ctx.Err() == nil; proc.Sleep(ctx, tellRest) {
		sources, err := p.tell(ctx)
		hasHeard := sources.NRI != notYet && sources.API != notYet || time.Since(began) > readyPatience
		if wasReady := p.isReady.Swap(err == nil && hasHeard); wasReady && err != nil && ctx.Err() == nil {
			slog.Warn("new pods wait for the daemon to bind them", "error", err)
		}
		p.mu.Lock()
		p.forgetGone()
		p.mu.Unlock()
		delay := heartbeat
		if !p.isReady.Load() {
			delay = retryDelay
		}
		select {
		case <-ctx.Done():
		case <-p.changed:
		case <-time.After(delay):
		}
	}
}
