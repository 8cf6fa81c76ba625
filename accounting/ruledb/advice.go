package ruledb

import (
	"fmt"
	"slices"
	"time"

	"corral/rules/rctl"
)

// adviser says of a rule that was added what its author may not expect.
type adviser struct {
	engine Engine
	// tightest spares most rules of a large batch the question.
	tightest map[adviceKey]uint64
	inForce  map[rctl.Rule]entry
	// deadline keeps a large batch, or a slow directory server, from holding up other changes.
	deadline time.Time
}

const advicePatience = 2 * time.Second

type adviceKey struct {
	resource rctl.Resource
	kind     rctl.Kind
}

func (d *Database) newAdviser() adviser {
	a := adviser{d.engine, map[adviceKey]uint64{}, map[rctl.Rule]entry{}, time.Now().Add(advicePatience)}
	for _, e := range d.rules.Load().current() {
		key := adviceKey{e.rule.Resource, e.rule.Subject.Kind}
		if least, any := a.tightest[key]; e.rule.Action.Binds() && (!any || e.rule.Amount < least) {
			a.tightest[key] = e.rule.Amount
		}
		a.inForce[e.rule] = e
	}
	return a
}

func (a adviser) advise(added entry) (advice []string) {
	rule := added.rule
	if added.isTimed() && !a.inForce[rule].isTimed() {
		advice = append(advice, fmt.Sprintf("%s is in force without an end, and stays so", rule))
	}
	mayBeTighter := slices.ContainsFunc([]rctl.Kind{rctl.User, rctl.LoginClass, rctl.Jail}, func(kind rctl.Kind) bool {
		least, any := a.tightest[adviceKey{rule.Resource, kind}]
		return any && least < rule.Amount
	})
	if rule.Action.Binds() && mayBeTighter && time.Now().Before(a.deadline) {
		for _, other := range a.engine.Covering(rule.Subject, rule.Resource) {
			if isTighter(other, rule) {
				advice = append(advice, describeTighter(other, rule))
			}
		}
	}
	return append(advice, rule.Doubts()...)
}

// isTighter leaves out a signal below a deny, or below another signal: that is a warning shot.
func isTighter(other, rule rctl.Rule) bool {
	_, signals := other.Action.Signal()
	return other.Action.Binds() && other.Amount < rule.Amount && other.Per >= rule.Per && (!signals || other.Subject != rule.Subject)
}

func describeTighter(other, rule rctl.Rule) string {
	text := fmt.Sprintf("%s is tighter, and still covers %s", other, rule.Subject)
	if other.Subject.Kind == rctl.LoginClass && other.Subject != rule.Subject && (rule.Subject.Kind == rctl.User || rule.Subject.Kind == rctl.LoginClass) {
		text += fmt.Sprintf("; %s:%s:exempt lifts it", rule.Subject, rule.Resource)
	}
	return text
}
