package accounting

import (
	"errors"
	"maps"
	"slices"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/rules/rctl"
)

// AddProcessRule gives a rule to a process and to the children that it forks from now on. It
// replaces the process's rule with the same Slot.
func (e *Engine) AddProcessRule(rule rctl.Rule) error {
	if err := e.load(); err != nil {
		return err
	}
	e.kernel.CountRunning()
	e.planning.Lock()
	defer e.planning.Unlock()
	process, err := e.kernel.FindProcess(rule.Subject.ID)
	if err != nil {
		return err
	}
	if process.Identity.Exempt {
		return rctl.Refuse(rctl.NotPermitted, "init and Corral itself are exempt from limits")
	}
	id, rules := process.Identity.ID(), e.rulesToEdit()
	kept := slices.DeleteFunc(slices.Clone(rules.Sets[e.kernel.RuleSetOf(id)]), func(old rctl.Rule) bool { return old.CloneFor(id.Pid).Slot() == rule.Slot() })
	set := e.intern(rules, append(kept, rule))
	if err := e.install(rules); err != nil {
		return err
	}
	if err := e.kernel.Assign(id, set); err != nil {
		return err
	}
	if !e.kernel.IsAlive(&process.Identity) {
		return e.kernel.Forget(id)
	}
	e.reviewSuspensions()
	return e.kernel.Review(e.kernel.Plan(), func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Process })
}

// rulesToEdit returns those in force, with a copy of their map of sets.
func (e *Engine) rulesToEdit() plan.Rules {
	rules := e.kernel.Plan().Rules
	rules.Sets = maps.Collect(maps.All(rules.Sets))
	return rules
}

// intern returns the number of a set, which is 0 for no rules, and adds it if it is new.
func (e *Engine) intern(rules plan.Rules, set []rctl.Rule) uint32 {
	if len(set) == 0 {
		return 0
	}
	for id, other := range rules.Sets {
		if slices.Equal(other, set) {
			delete(e.idleSets, id)
			return id
		}
	}
	id := e.kernel.NewRuleSet()
	rules.Sets[id] = set
	return id
}

// ProcessRules returns the rules of every process, oldest first. A clone has the pid of its process.
func (e *Engine) ProcessRules() (rules []rctl.Rule, err error) {
	if !e.isLoaded() {
		return nil, nil
	}
	e.kernel.CountRunning()
	e.planning.Lock()
	defer e.planning.Unlock()
	p := e.kernel.Plan()
	assignments, err := e.kernel.Assignments(p)
	for _, a := range assignments {
		for _, rule := range p.Sets[a.Set] {
			rules = append(rules, rule.CloneFor(a.Process.Pid))
		}
	}
	return rules, err
}

// RemoveProcessRules removes those that match, as ProcessRules gives them, and returns how many.
func (e *Engine) RemoveProcessRules(match func(rctl.Rule) bool) (total int, _ error) {
	if !e.isLoaded() {
		return 0, nil
	}
	e.kernel.CountRunning()
	e.planning.Lock()
	defer e.planning.Unlock()
	if len(e.kernel.Plan().Sets) == 0 {
		return 0, nil
	}
	for range hook.ForkRaceRounds {
		removed, err := e.removeProcessRules(match)
		if total += removed; err != nil {
			return total, err
		} else if removed == 0 {
			break
		}
	}
	e.reviewSuspensions()
	// The second look drops what the first found idle, and with it the hooks and pauses.
	return total, errors.Join(e.collectRuleSets(), e.collectRuleSets(), e.kernel.SetAllRlimits())
}

func (e *Engine) removeProcessRules(match func(rctl.Rule) bool) (removed int, err error) {
	p, rules := e.kernel.Plan(), e.rulesToEdit()
	assignments, err := e.kernel.Assignments(p)
	if err != nil {
		return 0, err
	}
	var changed []hook.Assignment
	for _, a := range assignments {
		old := p.Sets[a.Set]
		if kept := slices.DeleteFunc(slices.Clone(old), func(rule rctl.Rule) bool { return match(rule.CloneFor(a.Process.Pid)) }); len(kept) < len(old) {
			removed += len(old) - len(kept)
			changed = append(changed, hook.Assignment{Process: a.Process, Set: e.intern(rules, kept)})
		}
	}
	if len(rules.Sets) > len(p.Sets) {
		if err := e.install(rules); err != nil {
			return 0, err
		}
	}
	for _, a := range changed {
		err = errors.Join(err, e.kernel.Assign(a.Process, a.Set))
		// A rule that still covers it will pause it again.
		e.freezer.Release(a.Process)
	}
	return removed, err
}

// collectRuleSets drops the sets that no process had at this look or the one before.
func (e *Engine) collectRuleSets() error {
	p, rules, idle := e.kernel.Plan(), e.rulesToEdit(), map[uint32]bool{}
	assignments, err := e.kernel.Assignments(p)
	if err != nil || p.Inherited {
		return err
	}
	for id := range p.Sets {
		idle[id] = true
	}
	for _, a := range assignments {
		delete(idle, a.Set)
	}
	maps.DeleteFunc(rules.Sets, func(id uint32, _ []rctl.Rule) bool { return idle[id] && e.idleSets[id] })
	if e.idleSets = idle; len(rules.Sets) == len(p.Sets) {
		return nil
	}
	return e.install(rules)
}
