package api

import (
	"errors"
	"slices"
	"strings"
	"time"

	"corral/accounting/history"
	"corral/accounting/ruledb"
	"corral/internal/control"
	"corral/rules/rctl"
)

var errNotRoot = rctl.Refuse(rctl.NotPermitted, "only root changes rules")

func (l *limits) add(peer control.Peer, rules []rctl.Rule) ([]ruledb.Outcome, error) {
	return l.addUntil(peer, rules, time.Time{})
}

func (l *limits) addFor(peer control.Peer, request TimedRules) ([]ruledb.Outcome, error) {
	if request.For <= 0 {
		return nil, errors.New("malformed request: no duration")
	}
	// UTC drops the monotonic reading, which would not outlast a restart.
	return l.addUntil(peer, request.Rules, time.Now().Add(request.For).UTC().Round(time.Millisecond))
}

func (l *limits) addUntil(peer control.Peer, rules []rctl.Rule, until time.Time) ([]ruledb.Outcome, error) {
	if !peer.IsRoot() {
		return nil, errNotRoot
	}
	if slices.Contains(rules, rctl.Rule{}) {
		return nil, errors.New("malformed request: an empty rule")
	}
	defer l.changed()
	return changeOnHost(peer, rules, ruleOnHost, func(rules []rctl.Rule) ([]ruledb.Outcome, error) {
		outcomes := l.engine.Rules.Add(rules, until)
		for i, doubt := range l.doubtNames(rules) {
			if outcome := &outcomes[i]; outcome.Error == "" {
				outcome.Warning = strings.TrimSpace(doubt + "\n" + outcome.Warning)
			}
		}
		if !until.IsZero() {
			go l.engine.Announce(rules)
		}
		return outcomes, nil
	})
}

func (l *limits) remove(peer control.Peer, filters []rctl.Filter) ([]ruledb.Outcome, error) {
	if !peer.IsRoot() {
		return nil, errNotRoot
	}
	defer l.changed()
	return changeOnHost(peer, filters, filterOnHost, l.engine.Rules.Remove)
}

// changeOnHost makes one change of all the items that the host has a number for, and fails the others.
func changeOnHost[Item any](peer control.Peer, items []Item, translate func(control.Peer, Item) (Item, error),
	change func([]Item) ([]ruledb.Outcome, error),
) ([]ruledb.Outcome, error) {
	outcomes := make([]ruledb.Outcome, len(items))
	var translated []Item
	var places []int
	for i, item := range items {
		if item, err := translate(peer, item); err != nil {
			outcomes[i].Error = err.Error()
		} else {
			translated, places = append(translated, item), append(places, i)
		}
	}
	changed, err := change(translated)
	if err != nil {
		return nil, err
	}
	for n, i := range places {
		outcomes[i] = changed[n]
	}
	return outcomes, nil
}

func (l *limits) preview(peer control.Peer, trial Trial) (_ []history.Impact, err error) {
	if !peer.IsRoot() {
		return nil, control.ErrNotRoot
	}
	if slices.Contains(trial.Rules, rctl.Rule{}) {
		return nil, errors.New("malformed request: an empty rule")
	}
	for i, rule := range trial.Rules {
		if trial.Rules[i], err = ruleOnHost(peer, rule); err != nil {
			return nil, err
		}
	}
	all := trial.Rules
	if trial.Added {
		all = l.engine.Rules.WouldAdd(trial.Rules)
	}
	impacts, err := l.engine.Preview(all, trial.Rules)
	doubts := map[rctl.Rule]string{}
	for i, doubt := range l.doubtNames(trial.Rules) {
		doubts[trial.Rules[i]] = doubt
	}
	for i := range impacts {
		impacts[i].Unknown = doubts[impacts[i].Rule]
	}
	return impacts, err
}
