package accounting

import (
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/internal/nss"
	"corral/rules/rctl"
)

const (
	// changePatience is how long a change of rules waits for NSS. Later answers are applied as they come.
	changePatience = time.Second
	// queryPatience is how long a question about a class does.
	queryPatience = 5 * time.Second
	// previewPatience is longer, since a preview asks about everyone.
	previewPatience = 30 * time.Second
	// maxLocalUsers bounds the users of /etc/passwd who are looked up before they run anything.
	maxLocalUsers = 1000
)

var errSlowNSS = errors.New("the account database is not answering")

func (e *Engine) fixedFacts() plan.Host {
	host := plan.Host{
		DryRun: e.options.DryRun, OnlyUnder: e.options.OnlyUnder, SetsCgroups: e.options.SetLimits != nil,
		SetsRlimits: hook.MaySetRlimits(), CountsIO: unix.Access("/proc/self/io", unix.F_OK) == nil,
	}
	if mount := e.jails.Mount; mount != nil {
		host.Hierarchy, host.IsV1, host.Controllers = mount.Name(), mount.Version == 1, mount.Controllers
	}
	return host
}

// hostNow has the facts that cost nothing to find.
func (e *Engine) hostNow() *plan.Host {
	host := e.host
	host.Refused, host.InForce = e.kernel.Refused(), *e.kernel.Plan()
	return &host
}

// hostFor adds the cgroups and accounts that the rules need. It does not wait for NSS.
func (e *Engine) hostFor(rules []rctl.Rule) *plan.Host {
	host := e.hostNow()
	if e.jails.HasPods.Load() || slices.ContainsFunc(rules, func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Jail }) {
		e.jails.Describe(host)
		host.Unwritable = e.cgroups.Unwritable()
	}
	if !hasNamedClasses(rules) {
		return host
	}
	host.GIDs, host.Groups = map[string]uint32{}, e.options.Accounts.KnownGroups()
	// Until NSS answers, a class is the group that it was, also under the previous daemon.
	for gid, name := range host.InForce.Classes {
		host.GIDs[name] = gid
	}
	for _, name := range plan.GroupNames(rules) {
		if found, err := e.options.Accounts.Known(nss.GIDOf(name)); err == nil {
			host.GIDs[name] = found.ID
		} else if errors.Is(err, nss.ErrUnknown) {
			delete(host.GIDs, name)
		}
	}
	return host
}

func hasNamedClasses(rules []rctl.Rule) bool {
	return slices.ContainsFunc(rules, func(rule rctl.Rule) bool { return plan.IsNamedClass(rule.Subject) })
}

// findMembers asks NSS about the rules' classes, and about everyone who may be in one. It reports whether all were answered in time.
func (e *Engine) findMembers(rules []rctl.Rule, patience time.Duration) bool {
	if !hasNamedClasses(rules) {
		return true
	}
	uids, _ := e.kernel.Users()
	local := slices.Sorted(maps.Keys(nss.LocalUsers()))
	return e.askNSS(plan.GroupNames(rules), append(uids, local[:min(len(local), maxLocalUsers)]...), patience)
}

// askNSS reports whether all were answered in time.
func (e *Engine) askNSS(groups []string, uids []uint32, patience time.Duration) bool {
	var questions []nss.Question
	for _, name := range groups {
		questions = append(questions, nss.GIDOf(name))
	}
	for _, uid := range uids {
		questions = append(questions, nss.GroupsOf(uid))
	}
	return e.options.Accounts.Fetch(patience, questions...)
}

func (e *Engine) groupsOf(uid uint32) []uint32 {
	found, _ := e.options.Accounts.Known(nss.GroupsOf(uid))
	return found.Groups
}
