package plan

import (
	"cmp"
	"slices"
	"strings"

	"corral/accounting/containers"
	"corral/loader/cgroupfs"
	"corral/rules/rctl"
)

// Host is all that a plan depends on, beside the rules.
type Host struct {
	DryRun bool
	// Refused says why a group cannot be attached. One that has not been tried is taken to work.
	Refused map[Hooks]string
	// SetsRlimits is CAP_SYS_RESOURCE, and CountsIO is CONFIG_TASK_IO_ACCOUNTING.
	SetsRlimits, CountsIO bool

	// Hierarchy names the one that jails are in. It is "" if none is mounted.
	Hierarchy   string
	IsV1        bool
	Controllers []string
	// SetsCgroups says that limits can be put on the cgroups below OnlyUnder.
	SetsCgroups bool
	OnlyUnder   string
	Tree
	// Spared are the cgroups of init and the daemon.
	Spared []string
	// Unwritable are the cgroups whose limits could not be set.
	Unwritable map[uint32]bool

	// GIDs has the groups that classes name, and Groups those of each user that NSS has answered for.
	GIDs   map[string]uint32
	Groups map[uint32][]uint32

	// InForce is the plan that the kernel has. Its rules keep their ids.
	InForce Plan
}

// Admit returns the hooks to attach for a rule, or why it cannot be enforced.
func (h *Host) Admit(rule rctl.Rule) (Hooks, error) {
	if why := h.objection(rule); why != "" {
		return 0, rctl.Refuse(rctl.NotSupported, "%s", why)
	}
	if rule.Action == rctl.Exempt {
		return 0, nil
	}
	hooks, helpful := h.hooksFor(rule)
	if why := h.Refusal(hooks); why != "" {
		if h.NeedsPids(rule) {
			obstacle := h.obstacleToPids(rule)
			if obstacle == "" {
				return 0, nil
			}
			why += ", and " + obstacle
		}
		return 0, rctl.Refuse(rctl.NotSupported, "%v:%v cannot be enforced: %s", rule.Resource, rule.Action, why)
	}
	for _, together := range helpful {
		if h.Refusal(together) == "" {
			hooks |= together
		}
	}
	return hooks, nil
}

// Refusal returns why the first of the groups that cannot be attached cannot, or "".
func (h *Host) Refusal(groups Hooks) string {
	for group := range groups.Groups() {
		if why := h.Refused[group]; why != "" {
			return why
		}
	}
	return ""
}

func (h *Host) objection(rule rctl.Rule) string {
	_, signals := rule.Action.Signal()
	switch subject := rule.Subject; {
	case subject == rctl.Subject{Kind: rctl.LoginClass, Name: "root"}:
		return "root is in no login class; use user:root"
	case IsNamedClass(subject) && h.Refused[MapIterators] != "":
		return "a class other than default cannot be kept up to date: " + h.Refused[MapIterators]
	case subject.Kind == rctl.Jail && h.Hierarchy == "":
		return "a jail is a cgroup, and no cgroup hierarchy was mounted when the daemon started"
	case subject.Kind == rctl.Jail && !containers.IsSelector(subject.Name) && strings.Count(strings.Trim(subject.Name, "/"), "/")+1 >= MaxDepth:
		return "a jail can be at most seven cgroups deep"
	case rule.Resource == rctl.CoreDumpSize && signals:
		return "a process that is dumping core is beyond signals; use deny or log"
	case rule.Action == rctl.Deny && rule.Resource.Is(rctl.OnlyRlimit) && !h.SetsRlimits:
		return "it is enforced by an rlimit, and the daemon lacks CAP_SYS_RESOURCE"
	case rule.Resource.IsIO() && rule.Action != rctl.Exempt && !h.CountsIO:
		return "this kernel was built without CONFIG_TASK_IO_ACCOUNTING"
	}
	return ""
}

// IsNamedClass reports whether a subject is a login class other than the default.
func IsNamedClass(subject rctl.Subject) bool {
	return subject.Kind == rctl.LoginClass && subject.Name != rctl.DefaultClass
}

// GroupNames returns those that GIDs should have for the rules.
func GroupNames(rules []rctl.Rule) (names []string) {
	for _, rule := range rules {
		if _, _, isRange := rule.Subject.UIDs(); IsNamedClass(rule.Subject) && !isRange {
			names = append(names, rule.Subject.Name)
		}
	}
	return names
}

func (h *Host) lowersRlimit(rule rctl.Rule) bool {
	// The rctl that root runs to remove the rule would inherit the rlimit.
	if rule.Subject == (rctl.Subject{Kind: rctl.User}) && !rule.Resource.Is(rctl.OnlyRlimit) {
		return false
	}
	return h.SetsRlimits && rule.Action == rctl.Deny && rule.Resource.Info().Rlimit.Name != ""
}

// NeedsPids reports whether only pids.max could hold a rule. Only then does Admit look at Tree and Spared.
func (h *Host) NeedsPids(rule rctl.Rule) bool {
	return rule.Action == rctl.Deny && controllerOf(rule.Resource) == "pids" && h.Refused[ForkHooks] != ""
}

func (h *Host) obstacleToPids(rule rctl.Rule) string {
	switch {
	case rule.Subject.Kind != rctl.Jail || rule.Per != rctl.Jail:
		return "pids.max can stand in only for a jail's own total"
	case !h.SetsCgroups || !slices.Contains(h.Controllers, "pids"):
		return "the " + h.Hierarchy + " hierarchy, where jails are, has no pids controller to stand in"
	// A rule in force stays acceptable, whatever has become of its jail.
	case h.InForce.IDs[rule] == 0 && slices.ContainsFunc(h.Find(rule.Subject.Name), func(id uint32) bool { return !h.mayLimit(id) }):
		return pidsHoldsTooMuch
	}
	return ""
}

const pidsHoldsTooMuch = "pids.max cannot stand in on a cgroup that holds init, the daemon or anything outside --only-under"

// mayLimit reports whether everything in a cgroup may be held: a controller makes no exceptions.
func (h *Host) mayLimit(id uint32) bool {
	cgroup := h.Paths[id]
	if id&namespaceBit != 0 {
		return h.SetsCgroups && !slices.ContainsFunc(h.PodsOf(id), func(pod string) bool { return !cgroupfs.IsWithin(pod, cmp.Or(h.OnlyUnder, "/")) })
	}
	return h.SetsCgroups && id != RootCgroup && cgroupfs.IsWithin(cgroup, cmp.Or(h.OnlyUnder, "/")) &&
		!slices.ContainsFunc(h.Spared, func(spared string) bool { return cgroupfs.IsWithin(spared, cgroup) })
}

func (h *Host) hasV2Controller(resource rctl.Resource) bool {
	return !h.IsV1 && slices.Contains(h.Controllers, controllerOf(resource))
}

func controllerOf(resource rctl.Resource) string {
	controller, _, _ := strings.Cut(resource.Info().CgroupFile, ".")
	return controller
}
