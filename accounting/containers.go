package accounting

import (
	"context"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"corral/accounting/containers"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/internal/probe"
	"corral/loader/gate"
	"corral/rules/rctl"
)

const (
	// startPatience is how long a runtime waits for a daemon that does not answer.
	startPatience = 5 * time.Second
	// shortID is as many digits as the runtimes print. Fewer could match a later container by chance.
	shortID = 12
)

// containerWatch is guarded by Engine.planning.
type containerWatch struct {
	// gate holds root's runc and crun until every cgroup has its rules, which the kernel can find only by the cgroup's name.
	gate     *gate.Gate
	isGating bool
	// jailsSeen is the kernel's count of changes, when the hierarchy was last read for a plan.
	jailsSeen uint64
	// byID has the container whose id each subject gives.
	byID map[rctl.Subject]*containers.Container
}

func (e *Engine) newContainerWatch() containerWatch {
	admit := func(context.Context, gate.Exec) uint32 {
		e.planning.Lock()
		defer e.planning.Unlock()
		if !e.closed && e.kernel.JailChanges() != e.watch.jailsSeen {
			e.failures.Note(hook.FailedBinding, e.replan())
		}
		return 0
	}
	expired := func(exec gate.Exec) {
		e.options.Log.Warn("a container may start before its rules bind, since its runtime's wait timed out", "pid", exec.PID, "program", exec.Path)
	}
	return containerWatch{gate: &gate.Gate{Admit: admit, Expired: expired, Log: e.options.Log}, byID: map[rctl.Subject]*containers.Container{}}
}

// watchContainers follows each plan. The rules of old were there before it.
func (e *Engine) watchContainers(p, old *plan.Plan) {
	w := &e.watch
	maps.DeleteFunc(w.byID, func(subject rctl.Subject, _ *containers.Container) bool {
		_, isNamed := p.Subjects[subject]
		return !isNamed
	})
	for subject, bound := range p.Subjects {
		if _, isOld := old.Subjects[subject]; subject.Kind == rctl.Jail && len(bound) == 1 && (!isOld || len(subject.Name) >= shortID) {
			if c := p.Containers[p.Paths[bound[0].Id]]; c != nil && c.Name != subject.Name && strings.HasPrefix(c.ID, subject.Name) {
				w.byID[subject] = c
			}
		}
	}

	var setup gate.Setup
	isInstalled := func(path string) bool { _, err := os.Stat(path); return err == nil }
	if p.MayNameContainers() && !e.options.DryRun && e.options.OnlyUnder == "" && slices.ContainsFunc(containers.Runtimes(), isInstalled) {
		setup.Timeout = startPatience
		for _, path := range containers.Runtimes() {
			setup.Programs = append(setup.Programs, gate.Program{Path: path})
		}
	}
	if wanted := len(setup.Programs) > 0; wanted != w.isGating {
		w.isGating = wanted
		e.gateFailure.Store(new(w.gate.Guard(setup)))
	}
}

// reviewContainers follows a rename, and ends the rules on the id of a container that has been removed.
func (e *Engine) reviewContainers() {
	if e.jails.Containers.Refresh() {
		e.jobs.ask(jobReplan)
	}
	e.planning.Lock()
	byID := maps.Clone(e.watch.byID)
	e.planning.Unlock()
	for subject, c := range byID {
		if len(e.kernel.Plan().Subjects[subject]) == 0 && c.IsRemoved() {
			e.Rules.EndAdded(subject)
		}
	}
}

func (e *Engine) containerFeatures() []probe.Feature {
	cause, isGating := e.watch.gate.Unguarded()
	if failure := e.gateFailure.Load(); failure != nil && *failure != nil {
		cause, isGating = (*failure).Error(), true
	}
	if !isGating {
		return nil
	}
	f := probe.Feature{Name: "containers", Detail: "one that runc or crun starts has its rules from its first instruction"}
	if cause != "" {
		f.Degraded, f.Detail, f.Remedy = true, "a container's rules bind a moment after its start: "+cause, "correct that and restart, or name containers by their cgroups"
	}
	return []probe.Feature{f}
}
