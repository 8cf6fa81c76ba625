package limits

import (
	"slices"

	"corral/rules/rctl"
	"corral/rules/source"
)

// Check reports the files' rules that this kernel cannot enforce. It changes nothing.
func (l *Limits) Check(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	for _, r := range fromFiles {
		if err := checkExists(r.Rule.Subject); err != nil {
			ds.Warnf(r.Position, "there is no %s; the rule is left out", r.Rule.Subject)
		} else if err := l.engine.Check(r.Rule); err != nil {
			ds.Errorf(r.Position, "%v", err)
		}
	}
	l.db.Load().warnOfOverrides(fromFiles, ds)
}

// Apply makes the files' rules what they now say, and keeps the added ones. On an error the
// rules stay as they were.
func (l *Limits) Apply(fromFiles []rctl.FileRule) error {
	l.changing.Lock()
	defer l.changing.Unlock()
	next := l.db.Load().reloaded(fromFiles)
	for i, e := range next {
		if !e.added {
			continue
		}
		if err := l.engine.Check(e.rule); err != nil {
			l.log.Error("an added rule cannot be enforced", "rule", e.rule.String(), "error", err)
			next[i].dormant = true
		}
	}
	if err := l.enforce(next); err != nil {
		return err
	}
	l.applyProcessRules(fromFiles)
	if l.stateDamage.Load() != nil {
		_ = l.saveOrRetry()
		if l.started {
			l.stateDamage.Store(nil)
		}
	}
	l.started = true
	return nil
}

// applyProcessRules cannot fail a reload, since a process may exit at any moment.
func (l *Limits) applyProcessRules(fromFiles []rctl.FileRule) {
	var wanted []rctl.Rule
	for _, r := range fromFiles {
		if r.Rule.Subject.Kind != rctl.Process || checkExists(r.Rule.Subject) != nil {
			continue
		}
		wanted = append(wanted, r.Rule)
		if err := l.engine.AddProcessRule(r.Rule); err != nil {
			l.log.Warn("a process rule is left out", "rule", r.Position.FileLine(), "error", err)
		}
	}
	dropped := slices.DeleteFunc(l.fileProcessRules, func(rule rctl.Rule) bool { return slices.Contains(wanted, rule) })
	l.fileProcessRules = wanted
	if len(dropped) == 0 {
		return
	}
	if _, err := l.engine.RemoveProcessRules(func(rule rctl.Rule) bool { return slices.Contains(dropped, rule) }); err != nil {
		l.log.Warn("process rules that left the file stay in force", "error", err)
	}
}
