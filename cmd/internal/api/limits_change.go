package api

import (
	"errors"
	"slices"
	"time"

	"corral/accounting"
	"corral/internal/control"
	"corral/rules/rctl"
)

var errNotRoot = rctl.Refuse(rctl.NotPermitted, "only root changes rules")

func (l *Limits) add(peer control.Peer, rules []rctl.Rule) ([]accounting.Outcome, error) {
	return l.addUntil(peer, rules, time.Time{})
}

func (l *Limits) addFor(peer control.Peer, request TimedRules) ([]accounting.Outcome, error) {
	if request.For <= 0 {
		return nil, errors.New("malformed request: no duration")
	}
	// UTC drops the monotonic reading, which would not outlast a restart.
	return l.addUntil(peer, request.Rules, time.Now().Add(request.For).UTC().Round(time.Millisecond))
}

func (l *Limits) addUntil(peer control.Peer, rules []rctl.Rule, until time.Time) ([]accounting.Outcome, error) {
	if !peer.IsRoot() {
		return nil, errNotRoot
	}
	if slices.Contains(rules, rctl.Rule{}) {
		return nil, errors.New("malformed request: an empty rule")
	}
	return changeOnHost(peer, rules, ruleOnHost, func(rules []rctl.Rule) ([]accounting.Outcome, error) {
		outcomes := l.Add(rules, until)
		if !until.IsZero() {
			go l.announce(rules)
		}
		return outcomes, nil
	})
}

func (l *Limits) remove(peer control.Peer, filters []rctl.Filter) ([]accounting.Outcome, error) {
	if !peer.IsRoot() {
		return nil, errNotRoot
	}
	return changeOnHost(peer, filters, filterOnHost, l.Remove)
}

// changeOnHost makes one change of all the items that the host has a number for, and fails the others.
func changeOnHost[Item any](peer control.Peer, items []Item, translate func(control.Peer, Item) (Item, error),
	change func([]Item) ([]accounting.Outcome, error),
) ([]accounting.Outcome, error) {
	outcomes := make([]accounting.Outcome, len(items))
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
