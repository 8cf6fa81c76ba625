package ruledb

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"corral/internal/proc"
	"corral/rules/rctl"
)

const saveRetryInterval = 2 * time.Second

func outcomeOf(err error) Outcome {
	if err != nil {
		return Outcome{Error: err.Error()}
	}
	return Outcome{}
}

func addedEntries(rules []rctl.Rule) (entries list) {
	for _, rule := range rules {
		// JSON's null decodes to no rule at all.
		if rule != (rctl.Rule{}) {
			entries = append(entries, entry{rule: rule, added: true})
		}
	}
	return entries
}

// Add puts rules in force until a time, or with the zero time for good. One that fails does not stop the others.
func (d *Database) Add(rules []rctl.Rule, until time.Time) []Outcome {
	d.changing.Lock()
	defer d.changing.Unlock()
	outcomes := make([]Outcome, len(rules))
	var accepted list
	entries := make(list, len(rules))
	var places []int
	for i, rule := range rules {
		err := checkExists(rule.Subject)
		if err == nil {
			err = d.engine.Check(rule)
		}
		switch entries[i] = (entry{rule: rule, added: true, until: until}); {
		case err != nil:
		case rule.Subject.Kind != rctl.Process:
			accepted, places = append(accepted, entries[i]), append(places, i)
		case entries[i].isTimed():
			err = rctl.Refuse(rctl.NotSupported, "--for takes rules of users, login classes and jails; a process's rule ends with the process")
		default:
			err = d.engine.AddProcessRule(rule)
		}
		outcomes[i] = outcomeOf(err)
	}
	// All in one step, and singly only to learn which are to blame.
	if len(accepted) > 0 && d.commitAdded(accepted) != nil {
		for n, i := range places {
			outcomes[i] = outcomeOf(d.commitAdded(accepted[n : n+1]))
		}
	}
	adviser := d.newAdviser()
	for i, e := range entries {
		if outcomes[i].Error == "" {
			outcomes[i].Warning = strings.Join(adviser.advise(e), "\n")
		}
	}
	return outcomes
}

// commitAdded saves first: a rule that is refused for want of space must never have acted.
func (d *Database) commitAdded(entries list) error {
	next := d.rules.Load().with(entries)
	if len(next) > rctl.MaxRules {
		return rctl.Refuse(rctl.TooLong, "the database holds at most %d rules", rctl.MaxRules)
	}
	if err := d.save(next); err != nil {
		return fmt.Errorf("cannot save the rule: %w", err)
	}
	if err := d.enforce(next); err != nil {
		_ = d.saveOrRetry()
		return err
	}
	return nil
}

// Remove brings back a rule of the files whose override goes. It saves last, and carries on if it cannot: root must always be able to end a bad rule.
func (d *Database) Remove(filters []rctl.Filter) ([]Outcome, error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	before := *d.rules.Load()
	next, files := slices.Clone(before), slices.Clone(*d.fromFiles.Load())
	outcomes := make([]Outcome, len(filters))
	for i, filter := range filters {
		count := len(next)
		next = slices.DeleteFunc(next, func(e entry) bool { return filter.Matches(e.rule) })
		removed, err := d.removeProcessRules(filter)
		if err == nil && removed == 0 && len(next) == count {
			err = rctl.Refuse(rctl.NoSuchProcess, "no rule matches")
		}
		for n := range files {
			files[n].removed = files[n].removed || len(next) < count && filter.Matches(files[n].rule)
		}
		outcomes[i] = outcomeOf(err)
	}
	if len(next) == len(before) {
		return outcomes, nil
	}
	next = next.over(files)
	if err := d.enforce(next); err != nil {
		return nil, err
	}
	d.fromFiles.Store(&files)
	if len(next.added()) != len(before.added()) {
		if err := d.saveOrRetry(); err != nil {
			outcomes[len(outcomes)-1].Warning = "removed, but a restart would undo that until it can be saved: " + err.Error()
		}
	}
	return outcomes, nil
}

func (d *Database) removeProcessRules(filter rctl.Filter) (int, error) {
	if subject, _ := filter.Subject(); subject.Kind != 0 && subject.Kind != rctl.Process {
		return 0, nil
	}
	return d.engine.RemoveProcessRules(filter.Matches)
}

func (d *Database) enforce(next list) error {
	if err := d.engine.SetRules(next.inForce()); err != nil {
		return err
	}
	d.rules.Store(&next)
	d.watchEnds(next)
	return nil
}

func (d *Database) save(db list) error {
	if d.dryRun {
		return nil
	}
	if err := writeState(statePath(d.stateDir), db.added()); err != nil {
		return err
	}
	d.stateUnsaved.Store(nil)
	return nil
}

// saveOrRetry saves the rules in force, and if it cannot, keeps trying in the background.
func (d *Database) saveOrRetry() error {
	if d.saveRetry != nil {
		d.saveRetry.Stop()
	}
	err := d.save(*d.rules.Load())
	if err == nil {
		return nil
	}
	if d.stateUnsaved.Swap(&err) == nil {
		d.log.Error("cannot save the added rules", "error", err)
	}
	d.saveRetry = time.AfterFunc(saveRetryInterval, func() {
		d.changing.Lock()
		defer d.changing.Unlock()
		if !d.closed {
			_ = d.saveOrRetry()
		}
	})
	return err
}

// checkExists refuses a pid that is not in use. Other subjects may precede their processes.
func checkExists(subject rctl.Subject) error {
	if subject.Kind != rctl.Process {
		return nil
	}
	if _, exists := proc.Owner(subject.ID); !exists {
		return rctl.Refuse(rctl.NoSuchProcess, "no process has the ID %d", subject.ID)
	}
	return nil
}
