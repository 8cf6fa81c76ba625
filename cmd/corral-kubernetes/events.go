package main

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"time"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/record"

	"corral/accounting/containers"
	"corral/internal/eventlog"
	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// repeatAfter keeps one pod's storm from filling the queue that all Events share.
const repeatAfter = time.Minute

type topic struct {
	pod             types.UID
	reason, subject string
}

// recorder makes Events. It never waits, and is safe for concurrent use.
type recorder struct {
	// sink is nil without an API server.
	sink record.EventRecorder

	mu     sync.Mutex
	told   map[topic]time.Time
	pruned time.Time
}

// warn takes nil for a pod that is not known.
func (r *recorder) warn(pod *core.ObjectReference, reason, subject, message string) {
	if pod == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	key := topic{pod.UID, reason, subject}
	if time.Since(r.told[key]) < repeatAfter {
		return
	} else if time.Since(r.pruned) > repeatAfter {
		maps.DeleteFunc(r.told, func(_ topic, at time.Time) bool { return time.Since(at) > repeatAfter })
		r.pruned = time.Now()
	}
	if r.told[key] = time.Now(); r.sink == nil {
		slog.Warn(message, "namespace", pod.Namespace, "pod", pod.Name)
		return
	}
	r.sink.Event(pod, core.EventTypeWarning, reason, message)
}

func (r *recorder) refuseAnnotation(pod *core.ObjectReference, why string) {
	r.warn(pod, "InvalidLimits", why, "The annotation "+containers.Annotation+" is refused: "+why)
}

// followLimits tells each pod what the daemon has done to it.
func followLimits(ctx context.Context, stateDir string, p *pods, events *recorder) {
	filter := eventlog.Filter{Kinds: []eventlog.Kind{eventlog.Match, eventlog.Denial, eventlog.Held}}
	for ; ctx.Err() == nil; proc.Sleep(ctx, retryDelay/10) {
		_ = eventlog.Follow.Follow(ctx, stateDir, filter, func(event eventlog.Event) bool {
			if reason, message := describeEvent(event); reason != "" {
				events.warn(p.find(cgroupfs.PodUID(cgroupfs.PodAround(event.Jail))), reason, event.Rule, message)
			}
			return true
		})
	}
}

// describeEvent leaves out what would keep Kubernetes from counting repeats as one Event.
func describeEvent(event eventlog.Event) (reason, message string) {
	var rule rctl.Rule
	if rule.UnmarshalText([]byte(event.Rule)) != nil {
		return "", ""
	}
	reason, outcome := "LimitPassed", "has passed the amount of"
	switch _, signals := rule.Action.Signal(); {
	case event.Kind == eventlog.Held:
		reason, outcome = "LimitHeld", "is frozen until memory is freed, under"
	case signals:
		reason, outcome = "LimitKilled", "was sent "+strings.ToUpper(rule.Action.String())+" by"
	case rule.Suspends():
		reason, outcome = "LimitHeld", "is suspended by"
	case rule.Action.Binds() && rule.Resource.IsRate():
		reason, outcome = "LimitThrottled", "is throttled by"
	case rule.Action.Binds():
		reason, outcome = "LimitDenied", "was denied by"
	}
	return reason, fmt.Sprintf("%s %s %s", eventlog.Quote(event.Command), outcome, rule.Format(rule.Subject.Identifier(), true))
}

// newRecorder sends at most five Events a second, and of one pod and reason, after 25, one in five minutes.
func (c *cluster) newRecorder(ctx context.Context) record.EventRecorder {
	broadcaster := record.NewBroadcaster(record.WithContext(ctx), record.WithCorrelatorOptions(record.CorrelatorOptions{
		SpamKeyFunc: func(event *core.Event) string { return string(event.InvolvedObject.UID) + event.Reason },
	}))
	broadcaster.StartRecordingToSink(eventSink{c.core})
	return broadcaster.NewRecorder(c.scheme, core.EventSource{Component: "corral", Host: c.node})
}

// eventSink implements record.EventSink.
type eventSink struct{ client *rest.RESTClient }

func (s eventSink) send(request *rest.Request, event *core.Event) (*core.Event, error) {
	const patience = 30 * time.Second
	stored := &core.Event{}
	return stored, request.Namespace(event.Namespace).Resource("events").Timeout(patience).Do(context.Background()).Into(stored)
}

func (s eventSink) Create(event *core.Event) (*core.Event, error) {
	return s.send(s.client.Post().Body(event), event)
}

func (s eventSink) Update(event *core.Event) (*core.Event, error) {
	return s.send(s.client.Put().Name(event.Name).Body(event), event)
}

func (s eventSink) Patch(event *core.Event, patch []byte) (*core.Event, error) {
	return s.send(s.client.Patch(types.StrategicMergePatchType).Name(event.Name).Body(patch), event)
}
