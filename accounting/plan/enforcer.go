package plan

import (
	"fmt"
	"math"
	"path"
	"slices"
	"strings"

	"corral/internal/eventlog"
	"corral/rules/rctl"
)

// Mechanism is a way to hold processes to a rule.
type Mechanism uint8

// The mechanisms.
const (
	Nothing Mechanism = iota
	Hook
	Rlimit
	Cgroup
	Freezer
)

// Enforcer is the one mechanism that owns a rule, with what backs it up.
type Enforcer struct {
	By Mechanism
	// Rlimit is lowered in each process, and File is set in Cgroup. Either may be "".
	Rlimit, File, Cgroup string
	// Reason says why it is Nothing.
	Reason string
}

const isDryRun = "this is a dry run"

func nothing(reason string) Enforcer { return Enforcer{Reason: reason} }

// String follows "held by". It is "" for an exemption, which needs no enforcer.
func (e Enforcer) String() string {
	if e.Reason != "" {
		return "nothing: " + e.Reason
	}
	parts := []string{[...]string{Hook: "a hook", Freezer: "the freezer"}[e.By], e.Rlimit}
	if name := e.Cgroup; name != "" {
		if unitName.MatchString(name) {
			name = path.Base(name)
		}
		if name != onPods {
			name = eventlog.Quote(name)
		}
		parts = append(parts, e.File+" on "+name)
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), " and ")
}

// EnforcerOf returns what holds the processes of a cover. own is the cgroup of their budget that they are
// in, if any: that changes with each login, and so is no part of a plan.
func (p *Plan) EnforcerOf(c Cover, own string) Enforcer {
	if e, has := p.jailEnforcers[Cover{Rule: c.Rule, Subject: c.Subject}]; has {
		return e
	}
	e := p.enforcers[c.Rule]
	switch {
	case e.By != Nothing && own != "" && isBudget(c.Rule) && suitsController(c.Rule):
		return e.withCgroup(c.Rule, own)
	case c.isCrowdedOut && e.Rlimit != "":
		return Enforcer{By: Rlimit, Rlimit: e.Rlimit}
	case c.isCrowdedOut:
		return nothing(fmt.Sprintf("more than %d rules on %v meet in its subject", MaxLimits, c.Rule.Resource))
	}
	return e
}

// LowersRlimit reports whether a rule is a ceiling on an rlimit of the processes that it covers.
func (p *Plan) LowersRlimit(rule rctl.Rule) bool { return p.enforcers[rule].Rlimit != "" }

// enforcerOf is for an admitted rule, where no cgroup has a limit for it.
func (h *Host) enforcerOf(rule rctl.Rule) Enforcer {
	switch {
	case h.DryRun:
		return nothing(isDryRun)
	case rule.Action == rctl.Throttle, rule.Action == rctl.Deny && (rule.Resource == rctl.PCPU || rule.Resource == rctl.MemoryUse):
		return Enforcer{By: Freezer}
	case h.NeedsPids(rule):
		return nothing(pidsHoldsTooMuch)
	case !h.lowersRlimit(rule):
		return Enforcer{By: Hook}
	case rule.Resource.Is(rctl.OnlyRlimit) || h.Refusal(allHooksOf(rule)) != "":
		return Enforcer{By: Rlimit, Rlimit: rule.Resource.Info().Rlimit.Name}
	}
	return Enforcer{By: Hook, Rlimit: rule.Resource.Info().Rlimit.Name}
}

// withCgroup lets a controller hold what it can: it is smoother than pauses, and goes on without the daemon.
func (e Enforcer) withCgroup(rule rctl.Rule, cgroup string) Enforcer {
	with := Enforcer{By: Cgroup, File: rule.Resource.Info().CgroupFile, Cgroup: cgroup}
	// memory.high alone would stall the owner's login, and memory.max kills.
	if rule.Resource == rctl.MemoryUse {
		with.By = e.By
	}
	return with
}

// suitsController leaves out a CPU quota or a memory.high of 0, which the kernel does not honour.
func suitsController(rule rctl.Rule) bool {
	return rule.Action == rctl.Deny && (rule.Resource == rctl.SwapUse || rule.Amount > 0 && (rule.Resource == rctl.PCPU || rule.Resource == rctl.MemoryUse))
}

// CgroupLimits has the least amount of each resource that a cgroup's controllers are to hold.
type CgroupLimits map[rctl.Resource]uint64

// OnlyCounted is an amount of memory that limits nothing, and has the controller enabled.
const OnlyCounted = math.MaxInt64

func (l CgroupLimits) tighten(resource rctl.Resource, amount uint64) {
	if old, has := l[resource]; !has || amount < old {
		l[resource] = amount
	}
}

// JailCgroup is a jail whose cgroup gets limits.
type JailCgroup struct {
	ID     uint32
	Limits CgroupLimits
	// Unwritable limits are tried again, and hold nothing meanwhile.
	Unwritable bool
}

// giveToCgroup takes a rule on a jail's own total. A jail that no controller can hold is held as a user is.
func (p *Plan) giveToCgroup(rule rctl.Rule, jail Subject, h *Host) {
	resource, amount := rule.Resource, rule.Amount
	holds := h.NeedsPids(rule) || suitsController(rule) && h.hasV2Controller(resource) && !p.hasExemptJail(rule, h.Paths[jail.Id])
	if !holds {
		resource, amount = rctl.MemoryUse, OnlyCounted
	}
	if h.DryRun || !holds && (!rule.IsOnSharedPages() || !h.hasV2Controller(resource)) || !h.mayLimit(jail.Id) {
		return
	}
	cgroup, cover := h.Paths[jail.Id], Cover{Rule: rule, Subject: jail}
	if IsNamespace(jail) {
		if !h.NeedsPids(rule) {
			p.giveToPods(cover, resource, amount, holds)
		} else {
			p.jailEnforcers[cover] = nothing("a namespace has no cgroup for pids.max to stand in on")
		}
		return
	}
	if _, has := p.Cgroups[cgroup]; !has {
		p.Cgroups[cgroup] = JailCgroup{jail.Id, CgroupLimits{}, h.Unwritable[jail.Id]}
	}
	p.Cgroups[cgroup].Limits.tighten(resource, amount)
	p.CountsThreads = p.CountsThreads || resource == rctl.MaxProc
	if holds && !h.Unwritable[jail.Id] {
		p.jailEnforcers[cover] = p.enforcers[rule].withCgroup(rule, cgroup)
	} else if h.NeedsPids(rule) {
		p.jailEnforcers[cover] = nothing("pids.max could not be set")
	}
}
