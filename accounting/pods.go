package accounting

import (
	"time"

	"corral/accounting/hook"
	"corral/internal/probe"
)

// Sources says why corral-kubernetes hears nothing from the runtime, or from the API server. "" means that it does.
type Sources struct {
	NRI string `json:"nri,omitempty"`
	API string `json:"api,omitempty"`
}

type heard struct {
	Sources
	at time.Time
}

// longestSilence is many of its calls.
const longestSilence = time.Minute

// BindPods returns when the pods that have files and cgroups have their rules. It has the plan's RefusedAnnotations.
func (e *Engine) BindPods(sources Sources) (map[string]string, error) {
	if err := e.load(); err != nil {
		return nil, err
	}
	e.sources.Store(&heard{sources, time.Now()})
	e.planning.Lock()
	defer e.planning.Unlock()
	if e.closed {
		return nil, hook.ErrClosed
	}
	var err error
	if isNews := e.jails.Containers.Refresh(); !e.jails.HasPods.Swap(true) || isNews || e.kernel.JailChanges() != e.watch.jailsSeen {
		err = e.replan()
	}
	return e.kernel.Plan().RefusedAnnotations, err
}

func (e *Engine) podFeatures() []probe.Feature {
	last := e.sources.Load()
	if last == nil && e.jails.OwnPod == "" {
		return nil
	}
	f := probe.Feature{Name: "kubernetes", Degraded: true}
	switch {
	case last == nil || time.Since(last.at) > longestSilence:
		f.Detail, f.Remedy = "corral-kubernetes is silent, so new pods are known only by namespace and name", "see the log of the container kubernetes"
	case last.NRI != "" && last.API != "":
		f.Detail = "NRI is off and the API server is away, so new pods are known only by namespace and name: " + last.NRI + "; " + last.API
		f.Remedy = "see the log of the container kubernetes"
	case last.NRI != "":
		f.Detail = "NRI is off, so no container waits for its rules, and those by image bind a moment after its start: " + last.NRI
		f.Remedy = "turn on NRI in the runtime"
	case last.API != "":
		f.Detail = "the API server is away, so edits to pods are not seen and Events wait: " + last.API
		f.Remedy = "see the log of the container kubernetes"
	default:
		f.Degraded, f.Detail = false, "NRI holds each container until it has its rules"
	}
	return []probe.Feature{f}
}
