package accounting

import (
	"maps"
	"reflect"
	"slices"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/loader/systemd"
	"corral/rules/rctl"
	"corral/rules/source"
)

// Check returns why a rule cannot be enforced here, or nil.
func (e *Engine) Check(rule rctl.Rule) error {
	if err := e.load(); err != nil {
		return err
	}
	defer e.jobs.ask(jobTidy)
	return e.admit(rule)
}

// admit asks again if the kernel refuses a hook that it had not tried.
func (e *Engine) admit(rule rctl.Rule) error {
	for host := e.hostNow(); ; {
		if host.NeedsPids(rule) {
			e.jails.Describe(host)
		}
		hooks, err := host.Admit(rule)
		if host.Refused = e.kernel.Load(hooks); host.Refusal(hooks) == "" {
			return err
		}
	}
}

// build does the same for a whole plan.
func (e *Engine) build(rules plan.Rules) *plan.Plan {
	for host := e.hostFor(rules.List); ; {
		p := plan.Build(rules, host)
		if host.Refused = e.kernel.Load(p.Hooks); host.Refusal(p.Hooks) == "" {
			return p
		}
	}
}

// SetRules replaces the rules of users, classes and jails; if it fails, the old ones stay. It is for ruledb.
func (e *Engine) SetRules(rules []rctl.Rule) error {
	if len(rules) > 0 {
		_ = e.load()
	}
	if !e.isLoaded() {
		return nil
	}
	return e.setRules(rules)
}

// setRules waits for NSS and for systemd without the lock.
func (e *Engine) setRules(rules []rctl.Rule) error {
	e.kernel.CountRunning()
	e.findMembers(rules, changePatience)
	defer e.cgroups.UpdateSlices(e.kernel.Plan())
	e.planning.Lock()
	defer e.planning.Unlock()
	return e.install(plan.Rules{List: slices.Clone(rules), Sets: e.kernel.Plan().Sets})
}

// install puts rules in force, and brings running processes into line with them.
func (e *Engine) install(rules plan.Rules) error {
	if e.closed {
		return hook.ErrClosed
	}
	next := e.build(rules)
	if next.Refusal != nil {
		e.jobs.ask(jobTidy)
		return next.Refusal
	}
	return e.putInForce(next)
}

func (e *Engine) putInForce(next *plan.Plan) error {
	defer e.jobs.ask(jobTidy)
	defer e.options.Replanned()
	old := e.kernel.Plan()
	if next.Pauses {
		if err := e.freezer.Start(); err != nil {
			return rctl.Refuse(rctl.NotSupported, "processes cannot be paused: %v", err)
		}
	}
	err := e.kernel.Install(next)
	if e.freezer.Keep(e.kernel.Plan()); err != nil {
		return err
	}
	// Until now the kernel may not have told of new cgroups.
	if next.HasJails() && (old.Inherited || !old.HasJails()) {
		e.jobs.ask(jobReplan)
	}
	e.watchContainers(next, old)
	e.limitCgroups(next)
	e.reviewSuspensions()
	sameExemptions := maps.Equal(old.Exemptions, next.Exemptions)
	e.failures.Note(hook.FailedBinding, e.kernel.Review(old, func(rule rctl.Rule) bool {
		// No process has a new process rule yet, and no exemption lifts one.
		return (old.IDs[rule] == 0 || !sameExemptions) && rule.Subject.Kind != rctl.Process
	}))
	return nil
}

func (e *Engine) reviewSuspensions() {
	if e.freezer.ReviewSuspensions(e.queue.Add) {
		e.resumptions.Add(1)
		e.options.Replanned()
	}
}

// Resumptions grows whenever suspended processes run again. They have missed the moves that were due meanwhile.
func (e *Engine) Resumptions() uint64 { return e.resumptions.Load() }

func (e *Engine) limitCgroups(p *plan.Plan) {
	e.cgroups.Apply()
	e.memory.LookAtCgroups(p)
}

// replan follows a change of the host: its cgroups, its groups, or a write that failed.
func (e *Engine) replan() error {
	old := e.kernel.Plan()
	if old.Inherited {
		return nil
	}
	// Rules in force are not refused, whatever the host has become.
	e.watch.jailsSeen = e.kernel.JailChanges()
	next := e.build(old.Rules)
	// Pods have brought rules, or taken them away.
	if !maps.Equal(old.IDs, next.IDs) {
		return e.putInForce(next)
	}
	if err := e.kernel.Install(next); err != nil {
		return err
	}
	e.watchContainers(next, old)
	if len(old.Classes)+len(next.Classes) == 0 && maps.Equal(old.Jails, next.Jails) && reflect.DeepEqual(old.Cgroups, next.Cgroups) &&
		reflect.DeepEqual(old.Subjects, next.Subjects) && maps.Equal(old.PodNamespaces(), next.PodNamespaces()) {
		return nil
	}
	go e.cgroups.UpdateSlices(old)
	e.limitCgroups(next)
	e.reviewSuspensions()
	e.options.Replanned()
	return e.kernel.SetAllRlimits()
}

// BudgetsOf returns the settings of each budget that a user with those groups draws on. It never waits.
func (e *Engine) BudgetsOf(uid uint32, groups []uint32, cgroup string) map[systemd.Budget]systemd.Terms {
	if !e.isLoaded() {
		return nil
	}
	return e.cgroups.BudgetsOf(uid, groups, cgroup)
}

// Plan returns the one in force. It never waits.
func (e *Engine) Plan() *plan.Plan {
	if !e.isLoaded() {
		return &plan.Plan{}
	}
	return e.kernel.Plan()
}

// inKernel stands in for a file and line.
var inKernel = source.Position{File: "kernel"}

// Inherited returns the rules that the previous daemon had from its files, as far as the kernel knows.
// After the first change of rules there are none.
func (e *Engine) Inherited() (fromFiles []rctl.FileRule) {
	if !e.isLoaded() {
		return nil
	}
	if p := e.kernel.Plan(); p.Inherited {
		for _, rule := range slices.DeleteFunc(slices.Clone(p.List), e.Rules.WasSaved) {
			fromFiles = append(fromFiles, rctl.FileRule{Rule: rule, Position: inKernel, Text: rule.String()})
		}
	}
	return fromFiles
}
