package ruledb

import (
	"slices"
	"time"

	"corral/rules/rctl"
)

const (
	// clockCheck is how soon a step of the clock, or a suspend, is allowed for.
	clockCheck = 10 * time.Second
	endRetry   = 2 * time.Second
)

func (e entry) isTimed() bool { return !e.until.IsZero() }

func (e entry) hasEnded() bool { return e.isTimed() && !time.Now().Before(e.until) }

// EndOf returns when a rule in force ends, or the zero time.
func (d *Database) EndOf(rule rctl.Rule) time.Time { return (*d.ends.Load())[rule] }

// watchEnds follows every change of the rules. d.changing is held.
func (d *Database) watchEnds(db list) {
	ends, wait := map[rctl.Rule]time.Time{}, clockCheck
	for _, e := range db.current().where(entry.isTimed) {
		ends[e.rule] = e.until
	}
	d.ends.Store(&ends)
	if d.endTimer != nil {
		d.endTimer.Stop()
	}
	if timed := db.where(entry.isTimed); len(timed) > 0 {
		for _, e := range timed {
			wait = min(wait, time.Until(e.until))
		}
		d.endTimer = time.AfterFunc(wait, d.endRules)
	}
}

// EndAdded removes the added rules of a subject that is gone for good.
func (d *Database) EndAdded(subject rctl.Subject) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if !d.closed {
		_ = d.end(d.rules.Load().where(func(e entry) bool { return e.added && e.rule.Subject == subject }))
	}
}

func (d *Database) endRules() {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.closed {
		return
	}
	before := *d.rules.Load()
	ended := before.where(entry.hasEnded)
	if len(ended) == 0 {
		d.watchEnds(before)
		return
	}
	if d.end(ended) != nil {
		d.endTimer = time.AfterFunc(endRetry, d.endRules)
	}
}

func (d *Database) end(ended list) error {
	if len(ended) == 0 {
		return nil
	}
	if err := d.enforce(d.rules.Load().where(func(e entry) bool { return !slices.Contains(ended, e) })); err != nil {
		d.log.Error("cannot end a rule", "rule", ended[0].rule.String(), "error", err)
		return err
	}
	for _, e := range ended {
		d.log.Info("a rule has ended", "rule", e.rule.String())
	}
	_ = d.saveOrRetry()
	return nil
}
