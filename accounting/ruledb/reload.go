package ruledb

import (
	"fmt"
	"slices"

	"corral/rules/rctl"
	"corral/rules/source"
)

// Check reports the files' rules that this kernel cannot enforce. It changes nothing.
func (d *Database) Check(fromFiles []rctl.FileRule, ds *source.Diagnostics) {
	for _, r := range fromFiles {
		if err := checkExists(r.Rule.Subject); err != nil {
			ds.Warnf(r.Position, "there is no %s; the rule is left out", r.Rule.Subject)
		} else if err := d.engine.Check(r.Rule); err != nil {
			ds.Errorf(r.Position, "%v", err)
		}
	}
	d.rules.Load().warnOfOverrides(fromFiles, ds)
}

// Apply makes the files' rules what they now say, and keeps the added ones. On an error the
// rules stay as they were.
func (d *Database) Apply(fromFiles []rctl.FileRule) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	next := d.rules.Load().reloaded(fromFiles)
	for i, e := range next {
		if !e.added {
			continue
		}
		if err := d.engine.Check(e.rule); err != nil {
			d.log.Error("an added rule cannot be enforced", "rule", e.rule.String(), "error", err)
			next[i].dormant = true
		}
	}
	if err := d.enforce(next); err != nil {
		return err
	}
	d.fromFiles.Store(new(fileEntries(fromFiles)))
	d.applyProcessRules(fromFiles)
	if d.stateDamage.Load() != nil {
		_ = d.saveOrRetry()
		if d.started {
			d.stateDamage.Store(nil)
		}
	}
	d.started = true
	return nil
}

// ApplyLate adds rules of the files whose users have appeared since. Unlike Apply, it brings back none that was removed.
func (d *Database) ApplyLate(late []rctl.FileRule) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	for _, r := range late {
		if err := d.engine.Check(r.Rule); err != nil {
			return fmt.Errorf("%s: %w", r.Position.FileLine(), err)
		}
	}
	files := slices.Concat(*d.fromFiles.Load(), fileEntries(late))
	err := d.enforce(d.rules.Load().over(files))
	if err == nil {
		d.fromFiles.Store(&files)
	}
	return err
}

// applyProcessRules cannot fail a reload, since a process may exit at any moment.
func (d *Database) applyProcessRules(fromFiles []rctl.FileRule) {
	var wanted []rctl.Rule
	for _, r := range fromFiles {
		if r.Rule.Subject.Kind != rctl.Process || checkExists(r.Rule.Subject) != nil {
			continue
		}
		wanted = append(wanted, r.Rule)
		if err := d.engine.AddProcessRule(r.Rule); err != nil {
			d.log.Warn("a process rule is left out", "rule", r.Position.FileLine(), "error", err)
		}
	}
	dropped := slices.DeleteFunc(d.fileProcessRules, func(rule rctl.Rule) bool { return slices.Contains(wanted, rule) })
	d.fileProcessRules = wanted
	if len(dropped) == 0 {
		return
	}
	if _, err := d.engine.RemoveProcessRules(func(rule rctl.Rule) bool { return slices.Contains(dropped, rule) }); err != nil {
		d.log.Warn("process rules that left the file stay in force", "error", err)
	}
}

// WouldApply returns the rules that Apply would put in force.
func (d *Database) WouldApply(fromFiles []rctl.FileRule) []rctl.Rule {
	next := d.rules.Load().reloaded(fromFiles)
	for i, e := range next {
		next[i].dormant = e.added && d.engine.Check(e.rule) != nil
	}
	return next.inForce()
}
