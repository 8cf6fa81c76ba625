package systemd

import (
	"fmt"
	"maps"
	"strings"
	"sync"

	"corral/internal/proc"
	"corral/rules"
)

// bounds is the ceilings that units and cgroups get in place of a move.
type bounds struct {
	Options
	updates *updates
	changed proc.Nudge

	mu sync.Mutex
	// claims is by Answer.Bound, and then by destination.
	claims map[string]map[string]claim
	// escaping has an entry for each unit whose processes can be neither moved nor bounded.
	escaping map[string]claim
}

// claim holds for as long as its rules are in force and the cgroup of the process that stays exists.
type claim struct {
	ceilings limits
	under    *rules.Bound
	rule     *rules.Rule
	uid      uint32
	top      string
	cgroupID uint64
}

func (c claim) hasCgroup(h *Host) bool {
	id, _ := h.unified.CgroupID(c.top)
	return id == c.cgroupID
}

func newBounds(u *updates, changed proc.Nudge, options Options) *bounds {
	return &bounds{Options: options, updates: u, changed: changed, claims: map[string]map[string]claim{}, escaping: map[string]claim{}}
}

func isCgroup(target string) bool { return strings.HasPrefix(target, "/") }

func (b *bounds) add(s *setup, q Question, v Answer, destination string, ceilings limits) {
	maps.DeleteFunc(ceilings, func(p property, _ amounts) bool { return !s.unified.Has(p.controller()) })
	c := claim{ceilings: ceilings, under: s.bound, rule: q.Rule, uid: q.UID, top: q.Top}
	if isCgroup(v.Bound) {
		c.top = v.Bound
	}
	c.cgroupID, _ = s.unified.CgroupID(c.top)
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case len(ceilings) == 0:
	case v.escapes:
		if b.escaping[q.Unit].rule != q.Rule {
			b.Log.Warn("a process can be neither moved nor bounded on the unified tree", "unit", q.Unit, "rule", q.Rule.FileLine(), "cause", v.Stays)
		}
		b.escaping[q.Unit] = c
	case v.Bound != "":
		if v.Bound == q.Top && b.escaping[q.Unit].rule == q.Rule {
			delete(b.escaping, q.Unit)
		}
		if b.claims[v.Bound] == nil {
			b.claims[v.Bound] = map[string]claim{}
		}
		b.claims[v.Bound][destination] = c
		b.enforce(s, v.Bound)
		b.changed.Send()
	}
}

// enforce needs the lock.
func (b *bounds) enforce(s *setup, target string) {
	if !isCgroup(target) {
		b.updates.request(target)
	} else if err := b.SetLimits(target, b.tightest(s, target).forCgroup()); err != nil && s.unified.Exists(target) {
		b.Log.Error("cannot bound a cgroup whose processes must stay", "cgroup", target, "error", err)
	}
}

func (b *bounds) tightest(s *setup, target string) limits {
	found := limits{}
	maps.DeleteFunc(b.claims[target], func(_ string, c claim) bool { return !c.hasCgroup(s.Host) })
	for _, c := range b.claims[target] {
		found.tighten(c.ceilings)
	}
	if len(b.claims[target]) == 0 {
		delete(b.claims, target)
	}
	return found
}

func (b *bounds) on(s *setup, unit string) limits {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.tightest(s, unit)
}

func (b *bounds) has(unit string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.claims[unit] != nil
}

// dropStale is for after a scan, which has renewed every claim that still holds.
func (b *bounds) dropStale(s *setup) {
	b.mu.Lock()
	defer b.mu.Unlock()
	stale := func(_ string, c claim) bool { return c.under != s.bound || !c.hasCgroup(s.Host) }
	maps.DeleteFunc(b.escaping, stale)
	for target, claims := range b.claims {
		before := len(claims)
		if maps.DeleteFunc(claims, stale); len(claims) < before {
			b.enforce(s, target)
		}
	}
}

func (b *bounds) problem() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	for unit, c := range b.escaping {
		return fmt.Sprintf("on this hybrid host %s cannot limit some processes of %s on the unified tree", c.rule.FileLine(), unit)
	}
	return ""
}
