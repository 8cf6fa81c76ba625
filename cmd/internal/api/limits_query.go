package api

import (
	"cmp"
	"slices"

	"corral/accounting"
	"corral/internal/control"
	"corral/rules/rctl"
)

// Routes serves `rctl` and `corral top`.
func (l *Limits) Routes(server *control.Server) {
	AddRoute.Handle(server, l.add)
	RemoveRoute.Handle(server, l.remove)
	ListRoute.Handle(server, l.list)
	TopRoute.Handle(server, l.overview)
	ApplicableRoute.Handle(server, forSubject(func(peer control.Peer, subject rctl.Subject) ([]Standing, error) {
		standings, err := l.standings(peer, subject)
		for i, own := 0, peer.Numbering(); i < len(standings); i++ {
			renumber(own, &standings[i].Rule.Subject)
			renumber(own, &standings[i].Holder)
		}
		return standings, err
	}))
	AddForRoute.Handle(server, l.addFor)
	HasJailRoute.Handle(server, func(peer control.Peer, name string) (bool, error) {
		if !peer.IsRoot() {
			return false, control.ErrNotRoot
		}
		return l.HasJail(name), nil
	})
	UsageRoute.Handle(server, forSubject(l.usage))
}

func forSubject[Reply any](answer func(control.Peer, rctl.Subject) (Reply, error)) func(control.Peer, rctl.Filter) (Reply, error) {
	return func(peer control.Peer, filter rctl.Filter) (none Reply, _ error) {
		subject, complete := filter.Subject()
		if !complete {
			return none, rctl.Refuse(rctl.Invalid, "name one subject, as in user:joe or process:512")
		}
		subject, err := onHost(peer, subject)
		if err != nil {
			return none, err
		}
		return answer(peer, subject)
	}
}

func (l *Limits) usage(peer control.Peer, subject rctl.Subject) (accounting.Usage, error) {
	if err := l.admit(peer, subject); err != nil {
		return accounting.Usage{}, err
	}
	return l.Usage(subject)
}

// standings returns the rules that cover a subject, if peer may see them, each with its usage.
// A user stands for a process of that user which is in no jail.
func (l *Limits) standings(peer control.Peer, subject rctl.Subject) ([]Standing, error) {
	err := l.admit(peer, subject)
	if err != nil {
		return nil, err
	}
	applied, err := l.ApplicableTo(subject)
	return l.describe(applied), err
}

// describe adds each rule's source, and puts them in the order of a listing.
func (l *Limits) describe(applied []accounting.Applied) []Standing {
	var rules []rctl.Rule
	budgets := map[rctl.Rule][]accounting.Budget{}
	for _, a := range applied {
		rules = append(rules, a.Rule)
		budgets[a.Rule] = append(budgets[a.Rule], a.Budget)
	}
	standings := make([]Standing, 0, len(applied))
	for _, listed := range l.ListOnly(rules) {
		for _, budget := range budgets[listed.Rule] {
			standings = append(standings, Standing{Listed: listed, Holder: budget.Holder, Usage: budget.Usage, Amount: listed.Rule.Amount})
		}
	}
	return standings
}

// ownStandings are those of the calling process, which has the caller's classes and jails.
func (l *Limits) ownStandings(peer control.Peer) ([]Standing, error) {
	if standings, err := l.standings(peer, rctl.Subject{Kind: rctl.Process, ID: uint32(peer.PID)}); err == nil {
		return standings, nil
	}
	return l.standings(peer, userOf(peer))
}

// list shows a user other than root only the rules that cover them or their processes.
func (l *Limits) list(peer control.Peer, filter rctl.Filter) ([]accounting.Listed, error) {
	filter, err := filterOnHost(peer, filter)
	if err != nil {
		return nil, err
	}
	if subject, complete := filter.Subject(); complete && (subject.Kind == rctl.Process || subject.Kind == rctl.User) {
		if err := l.admit(peer, subject); err != nil {
			return nil, err
		}
	}
	visible := func(rctl.Rule) bool { return true }
	if !peer.IsRoot() {
		own, err := l.ownStandings(peer)
		if err != nil {
			return nil, err
		}
		visible = func(rule rctl.Rule) bool {
			return owns(peer, rule.Subject) || slices.ContainsFunc(own, func(s Standing) bool { return s.Rule == rule })
		}
	}
	all, err := l.List()
	listed, own := []accounting.Listed{}, peer.Numbering()
	for _, one := range all {
		if filter.Matches(one.Rule) && visible(one.Rule) && renumber(own, &one.Rule.Subject) {
			listed = append(listed, one)
		}
	}
	return listed, err
}

// HeldFor returns the processes that are held for memory: for a user other than root, their own.
func (l *Limits) HeldFor(peer control.Peer) []accounting.Hold {
	return slices.DeleteFunc(l.Held(), func(hold accounting.Hold) bool { return !peer.IsRoot() && hold.UID != peer.UID })
}

func (l *Limits) overview(peer control.Peer, _ struct{}) (Overview, error) {
	overview := Overview{Held: l.HeldFor(peer)}
	var err error
	if !peer.IsRoot() {
		if overview.Limits, err = l.ownStandings(peer); err != nil {
			return Overview{}, err
		}
	}
	snapshot, err := l.Snapshot()
	if err != nil {
		return Overview{}, err
	}
	for _, s := range snapshot.Subjects {
		if peer.IsRoot() || s.Subject == userOf(peer) {
			overview.Subjects = append(overview.Subjects, s)
		}
	}
	if peer.IsRoot() {
		overview.Limits = l.describe(everyBudget(snapshot.Limits))
	}
	overview.Limits = slices.DeleteFunc(overview.Limits, func(s Standing) bool { return s.Rule.Action == rctl.Exempt })
	for i, s := range overview.Limits {
		if s.Holder.Kind == rctl.Process {
			overview.Limits[i].Process = describeProcess(s.Holder.ID)
		}
	}
	slices.SortStableFunc(overview.Limits, func(a, b Standing) int { return cmp.Compare(b.Share(), a.Share()) })
	return overview, nil
}

// everyBudget includes the rules that nobody draws on yet, as unused by their subject.
func everyBudget(limits []accounting.Limit) (applied []accounting.Applied) {
	for _, limit := range limits {
		if len(limit.Budgets) == 0 {
			limit.Budgets = []accounting.Budget{{Holder: limit.Rule.Subject}}
		}
		for _, budget := range limit.Budgets {
			applied = append(applied, accounting.Applied{Rule: limit.Rule, Budget: budget})
		}
	}
	return applied
}
