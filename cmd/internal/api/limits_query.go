package api

import (
	"cmp"
	"slices"

	"golang.org/x/time/rate"

	"corral/accounting"
	"corral/accounting/freezer"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/internal/control"
	"corral/loader/systemd"
	"corral/rules/rctl"
)

// limits decides who may ask what of the engine.
type limits struct {
	engine  *accounting.Engine
	units   *systemd.Keeper
	queries queries
	// changed returns once a change of rules has reached placement.
	changed func()
	// doubtNames has a warning, or "", for each rule.
	doubtNames func([]rctl.Rule) []string
}

// LimitRoutes serves `rctl` and `corral top`.
func LimitRoutes(server *control.Server, engine *accounting.Engine, units *systemd.Keeper, changed func(), doubtNames func([]rctl.Rule) []string) {
	l := &limits{engine: engine, units: units, changed: changed, doubtNames: doubtNames, queries: queries{all: rate.NewLimiter(20, 40), turns: map[uint32]*turn{}}}
	AddRoute.Handle(server, l.add)
	RemoveRoute.Handle(server, l.remove)
	ListRoute.Handle(server, l.list)
	TopRoute.Handle(server, l.overview)
	ApplicableRoute.Handle(server, forSubject(func(peer control.Peer, subject rctl.Subject) ([]accounting.RuleUsage, error) {
		usages, err := l.usages(peer, subject)
		for i, own := 0, peer.Numbering(); i < len(usages); i++ {
			renumber(own, &usages[i].Rule.Subject)
			renumber(own, &usages[i].Subject)
		}
		return usages, err
	}))
	AddForRoute.Handle(server, l.addFor)
	HasJailRoute.Handle(server, func(peer control.Peer, name string) (bool, error) {
		if !peer.IsRoot() {
			return false, control.ErrNotRoot
		}
		return l.engine.HasJail(name), nil
	})
	PreviewRoute.Handle(server, l.preview)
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

func (l *limits) usage(peer control.Peer, subject rctl.Subject) (usage.Usage, error) {
	if err := l.admit(peer, subject); err != nil {
		return usage.Usage{}, err
	}
	return l.engine.Usage(subject)
}

// usages returns the rules that cover a subject, if peer may see them, each with its usage.
// A user stands for a process of that user which is in no jail.
func (l *limits) usages(peer control.Peer, subject rctl.Subject) ([]accounting.RuleUsage, error) {
	if err := l.admit(peer, subject); err != nil {
		return nil, err
	}
	usages, err := l.engine.Applicable(subject)
	return append(usages, l.ceilingsOver(subject)...), err
}

// ownUsages are those of the calling process, which has the caller's classes and jails.
func (l *limits) ownUsages(peer control.Peer) ([]accounting.RuleUsage, error) {
	if usages, err := l.usages(peer, rctl.Subject{Kind: rctl.Process, ID: uint32(peer.PID)}); err == nil {
		return usages, nil
	}
	return l.usages(peer, userOf(peer))
}

// list shows a user other than root only the rules that cover them or their processes.
func (l *limits) list(peer control.Peer, filter rctl.Filter) ([]ruledb.Listed, error) {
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
		own, err := l.ownUsages(peer)
		if err != nil {
			return nil, err
		}
		visible = func(rule rctl.Rule) bool {
			return owns(peer, rule.Subject) || slices.ContainsFunc(own, func(s accounting.RuleUsage) bool { return s.Rule == rule && s.Setting == "" })
		}
	}
	all, err := l.engine.Rules.List()
	listed, own := []ruledb.Listed{}, peer.Numbering()
	for _, one := range all {
		if filter.Matches(one.Rule) && visible(one.Rule) && renumber(own, &one.Rule.Subject) {
			listed = append(listed, one)
		}
	}
	return listed, err
}

// HeldFor returns the processes that are held for memory: for a user other than root, their own.
func HeldFor(peer control.Peer, engine *accounting.Engine) []freezer.Held {
	return slices.DeleteFunc(engine.Held(), func(hold freezer.Held) bool { return !peer.IsRoot() && hold.UID != peer.UID })
}

func (l *limits) overview(peer control.Peer, _ struct{}) (Overview, error) {
	overview := Overview{Held: HeldFor(peer, l.engine)}
	var err error
	if !peer.IsRoot() {
		if overview.Limits, err = l.ownUsages(peer); err != nil {
			return Overview{}, err
		}
	}
	snapshot, err := l.engine.Snapshot()
	if err != nil {
		return Overview{}, err
	}
	for _, s := range snapshot.Subjects {
		if peer.IsRoot() || s.Subject == userOf(peer) {
			overview.Subjects = append(overview.Subjects, s)
		}
	}
	if peer.IsRoot() {
		overview.Limits = append(l.engine.Usages(snapshot.Limits), l.ceilings(0, func(systemd.Ceiling) bool { return true })...)
	}
	overview.Limits = slices.DeleteFunc(overview.Limits, func(s accounting.RuleUsage) bool { return s.Rule.Action == rctl.Exempt })
	for i, s := range overview.Limits {
		if s.Subject.Kind == rctl.Process {
			overview.Limits[i].Process = describeProcess(s.Subject.ID)
		}
	}
	slices.SortStableFunc(overview.Limits, func(a, b accounting.RuleUsage) int { return cmp.Compare(b.Share(), a.Share()) })
	return overview, nil
}
