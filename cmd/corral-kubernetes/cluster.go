package main

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	core "k8s.io/api/core/v1"
	failures "k8s.io/apimachinery/pkg/api/errors"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/metadata"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/cache"

	"corral/accounting/containers"
)

// cluster is the API server. It does without the generated clients, which would link the types of every API group.
type cluster struct {
	options
	scheme     *runtime.Scheme
	core       *rest.RESTClient
	daemonSets metadata.ResourceInterface
	isDeleted  atomic.Bool
	// answered hears how each request for pods went.
	answered func(error)
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(request *http.Request) (*http.Response, error) { return f(request) }

func newCluster(o options) (*cluster, error) {
	config, err := rest.InClusterConfig()
	if err != nil {
		return nil, err
	}
	c := &cluster{options: o, scheme: runtime.NewScheme()}
	others, err := metadata.NewForConfig(config)
	if err = errors.Join(err, core.AddToScheme(c.scheme)); err != nil {
		return nil, err
	}
	c.daemonSets = others.Resource(schema.GroupVersionResource{Group: "apps", Version: "v1", Resource: "daemonsets"}).Namespace(o.self.Namespace)
	config.APIPath, config.GroupVersion, config.ContentType = "/api", &core.SchemeGroupVersion, runtime.ContentTypeProtobuf
	config.NegotiatedSerializer = serializer.NewCodecFactory(c.scheme).WithoutConversion()
	// An informer retries a refused connection, and tells nobody.
	config.Wrap(func(next http.RoundTripper) http.RoundTripper {
		return roundTripper(func(request *http.Request) (*http.Response, error) {
			response, err := next.RoundTrip(request)
			switch {
			case request.Method != http.MethodGet:
			case err == nil && response.StatusCode != http.StatusOK:
				c.answered(errors.New(response.Status))
			default:
				c.answered(err)
			}
			return response, err
		})
	})
	c.core, err = rest.RESTClientFor(config)
	return c, err
}

// followPods is for those of this node.
func (c *cluster) followPods(ctx context.Context, p *pods) {
	see := func(object any) {
		pod := object.(*core.Pod)
		// A tenant can make a mirror pod that claims any static one.
		if _, isMirror := pod.Annotations[core.MirrorPodAnnotationKey]; isMirror {
			return
		}
		p.locked(func() {
			news := containers.Pod{UID: string(pod.UID), Namespace: pod.Namespace, Name: pod.Name, Labels: pod.Labels, Limits: pod.Annotations[containers.Annotation]}
			// A status is older than what the runtime has said.
			if p.sources.NRI != "" {
				news.Containers = containersOf(pod)
			}
			p.inAPI[news.UID] = true
			p.describe(news, true)
		})
	}
	_, informer := cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: cache.NewListWatchFromClient(c.core, "pods", meta.NamespaceAll, fields.OneTermEqualSelector("spec.nodeName", c.node)),
		ObjectType:    &core.Pod{},
		Handler: cache.ResourceEventHandlerFuncs{
			AddFunc: see,
			UpdateFunc: func(old, now any) {
				// After a gap in the watch, it can be another pod of the same name.
				p.locked(func() { delete(p.inAPI, string(old.(*core.Pod).UID)); p.inAPI[string(now.(*core.Pod).UID)] = true })
				see(now)
			},
			DeleteFunc: func(object any) {
				if missed, is := object.(cache.DeletedFinalStateUnknown); is {
					object = missed.Obj
				}
				if pod, is := object.(*core.Pod); is {
					p.locked(func() { delete(p.inAPI, string(pod.UID)) })
				}
			},
		},
	})
	var isSynced atomic.Bool
	c.answered = func(err error) {
		p.locked(func() {
			if err != nil {
				p.sources.API = err.Error()
			} else if isSynced.Load() {
				p.sources.API = ""
			}
		})
	}
	go informer.RunWithContext(ctx)
	if cache.WaitForCacheSync(ctx.Done(), informer.HasSynced) {
		isSynced.Store(true)
		c.answered(nil)
	}
}

func containersOf(pod *core.Pod) map[string]containers.PodContainer {
	all := map[string]containers.PodContainer{}
	for _, status := range slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses, pod.Status.EphemeralContainerStatuses) {
		if _, id, hasStarted := strings.Cut(status.ContainerID, "://"); hasStarted {
			all[status.Name] = containers.PodContainer{ID: id, Image: status.Image}
		}
	}
	return all
}

func (c *cluster) followDaemonSet(ctx context.Context) {
	see := func(object any) { c.isDeleted.Store(object.(*meta.PartialObjectMetadata).DeletionTimestamp != nil) }
	byName := fields.OneTermEqualSelector("metadata.name", c.daemonSet).String()
	_, informer := cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: &cache.ListWatch{
			ListWithContextFunc: func(ctx context.Context, options meta.ListOptions) (runtime.Object, error) {
				options.FieldSelector = byName
				return c.daemonSets.List(ctx, options)
			},
			WatchFuncWithContext: func(ctx context.Context, options meta.ListOptions) (watch.Interface, error) {
				options.FieldSelector = byName
				return c.daemonSets.Watch(ctx, options)
			},
		},
		ObjectType: &meta.PartialObjectMetadata{},
		Handler: cache.ResourceEventHandlerFuncs{
			AddFunc: see, UpdateFunc: func(_, now any) { see(now) }, DeleteFunc: func(any) { c.isDeleted.Store(true) },
		},
	})
	informer.RunWithContext(ctx)
}

// isUninstalled tells that from a rollout. In doubt the limits stay: a pod that is deleted by force loses its account too.
func (c *cluster) isUninstalled() bool {
	const patience = 10 * time.Second
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	found, err := c.daemonSets.Get(ctx, c.daemonSet, meta.GetOptions{})
	if err == nil {
		return found.DeletionTimestamp != nil
	}
	return c.isDeleted.Load() || failures.IsNotFound(err) || failures.IsForbidden(err)
}
