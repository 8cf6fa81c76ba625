package systemd

import (
	"maps"
	"math/bits"
	"reflect"
	"slices"
	"sync"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules"
)

// Budget is the total of a user, or of a login class. It is spread over users' slices, and the units that
// are wholly theirs.
type Budget struct {
	OfClass bool
	ID      uint32
}

// Terms are what rctl rules ask of a budget.
type Terms struct {
	hierarchy.Limits
	// CountsMemory means that some rule goes by the memory controller's count.
	CountsMemory bool
}

// allowance is what the rules give one user.
type allowance struct {
	budgets map[Budget]limits
	// rule is their slice rule, if any, and template its settings. The ceilings are in their own budget too.
	rule     *rules.Rule
	template limits
	// countsMemory means that an rctl rule is on memory or swap, and hasHigh that it asks for memory.high.
	countsMemory, hasHigh bool
}

// allowanceOf returns nil for a user who gets no cgroups.
func (k *Keeper) allowanceOf(s *setup, uid uint32, cgroup string) (*allowance, error) {
	if !s.hasSliceRules {
		return nil, nil
	}
	rule, values, groups, err := k.users.sliceRule(k.ctx, s, uid)
	if err != nil {
		return nil, err
	}
	a, own := &allowance{budgets: map[Budget]limits{}, rule: rule}, Budget{ID: uid}
	for budget, terms := range k.Rules.BudgetsOf(uid, groups, cgroup) {
		a.budgets[budget] = limitsFromCgroup(terms.Limits)
		a.countsMemory, a.hasHigh = a.countsMemory || terms.CountsMemory, a.hasHigh || terms.MemoryHigh > 0
	}
	if rule == nil && len(a.budgets) == 0 {
		return nil, nil
	}
	if a.budgets[own] == nil {
		a.budgets[own] = limits{}
	}
	if rule != nil {
		a.template = s.tree.forSlice(rule, values)
		a.budgets[own].tighten(a.template)
		maps.DeleteFunc(a.budgets[own], func(p property, _ amounts) bool { return p.kind < size })
	}
	return a, nil
}

// member is a unit that draws on a user's budgets. It is replaced, and never changed.
type member struct {
	*allowance
	unit, cgroup string
	uid          uint32
	// id is that of the cgroup, and 0 for a slice that has none just now.
	id uint64
	// ceilings are the administrator's.
	ceilings limits
}

// owner is the user whose a unit was found to be. That lasts as long as its cgroup.
type owner struct {
	uid     uint32
	cgroup  string
	id      uint64
	mainPID uint32
}

// budgets knows which units draw on each.
type budgets struct {
	// changed is for those who look at the members' cgroups.
	changed []proc.Nudge

	mu      sync.Mutex
	owners  map[string]owner
	members map[string]*member
	// active has the units of each budget that have a cgroup.
	active map[Budget]map[string]bool
}

func newBudgets(changed ...proc.Nudge) *budgets {
	return &budgets{changed: changed, owners: map[string]owner{}, members: map[string]*member{}, active: map[Budget]map[string]bool{}}
}

func (b *budgets) own(unit string, by owner) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.owners[unit] = by
}

func (b *budgets) units() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Keys(b.members))
}

func (b *budgets) ownUnits() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Keys(b.owners))
}

// disown reports whether a service that has a new main process had an owner for the sake of the last one.
func (b *budgets) disown(unit string, mainPID uint32) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	by, has := b.owners[unit]
	if has = has && mainPID != 0 && mainPID != by.mainPID; has {
		delete(b.owners, unit)
	}
	return has
}

// ownerOf also takes a user's slice.
func (b *budgets) ownerOf(unified *cgroupfs.Mount, unit string) (owner, bool) {
	if uid, isSlice := ownerOfSlice(unit); isSlice {
		id, _ := unified.CgroupID(SliceCgroup(uid))
		return owner{uid: uid, cgroup: SliceCgroup(uid), id: id}, true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	by, has := b.owners[unit]
	if id, _ := unified.CgroupID(by.cgroup); has && id != by.id {
		delete(b.owners, unit)
		return by, false
	}
	return by, has
}

// replace takes nil for a unit that is no member. It returns the others whose standing share changes.
func (b *budgets) replace(unit string, next *member) (others []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old, before := b.members[unit], map[Budget]uint64{}
	if reflect.DeepEqual(old, next) {
		return nil
	}
	for _, m := range []*member{old, next} {
		if m != nil && m.id != 0 {
			for budget := range m.budgets {
				before[budget] = b.parts(budget)
			}
		}
	}
	if delete(b.members, unit); next != nil {
		b.members[unit] = next
	}
	for budget, parts := range before {
		if b.active[budget] == nil {
			b.active[budget] = map[string]bool{}
		}
		if delete(b.active[budget], unit); next != nil && next.id != 0 && next.budgets[budget] != nil {
			b.active[budget][unit] = true
		}
		if b.parts(budget) != parts {
			others = slices.AppendSeq(others, maps.Keys(b.active[budget]))
		}
		if len(b.active[budget]) == 0 {
			delete(b.active, budget)
		}
	}
	for _, nudge := range b.changed {
		nudge.Send()
	}
	return slices.DeleteFunc(others, func(other string) bool { return other == unit })
}

// parts is the count of a budget's active members, rounded up to a power of two so that it seldom changes.
func (b *budgets) parts(budget Budget) uint64 {
	return 1 << bits.Len(uint(max(len(b.active[budget]), 1)-1))
}

// standing returns what systemd is told, and so puts back at a daemon-reload: an even part of each rate, and
// all of each other amount. A slice that is not running is ready with the whole.
func (b *budgets) standing(m *member) limits {
	b.mu.Lock()
	defer b.mu.Unlock()
	found := limits{}
	if _, isSlice := ownerOfSlice(m.unit); isSlice {
		found.tighten(m.template)
	}
	for budget, ceilings := range m.budgets {
		part := limits{}
		for p, value := range ceilings {
			part[p] = maps.Clone(value)
			for entry, amount := range value {
				if p.isRate() && m.id != 0 {
					part[p][entry] = p.rounded(amount / b.parts(budget))
				}
			}
		}
		found.tighten(part)
	}
	return found
}

// member returns nil for a unit that is none.
func (b *budgets) member(unit string) *member {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.members[unit]
}

func (b *budgets) has(unit string) bool { return b.member(unit) != nil }

func (b *budgets) all(wanted func(*member) bool) (found []*member) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, m := range b.members {
		if wanted(m) {
			found = append(found, m)
		}
	}
	return found
}

// of returns a budget's active members by name, after a user's slice whether or not that is.
func (b *budgets) of(budget Budget) (found []*member) {
	b.mu.Lock()
	defer b.mu.Unlock()
	first := ""
	if slice := b.members[sliceOf(budget.ID)]; slice != nil && !budget.OfClass {
		found, first = append(found, slice), slice.unit
	}
	for _, unit := range slices.Sorted(maps.Keys(b.active[budget])) {
		if unit != first {
			found = append(found, b.members[unit])
		}
	}
	return found
}

// shared returns the active members of each budget that has several.
func (b *budgets) shared() map[Budget][]*member {
	b.mu.Lock()
	defer b.mu.Unlock()
	found := map[Budget][]*member{}
	for budget, units := range b.active {
		for unit := range units {
			if len(units) > 1 {
				found[budget] = append(found[budget], b.members[unit])
			}
		}
	}
	return found
}

// limitsOfMember returns nil for a unit that is none.
func (k *Keeper) limitsOfMember(s *setup, unit string) (wanted limits, err error) {
	var next *member
	if by, has := k.budgets.ownerOf(s.unified, unit); has {
		allowed, err := k.allowanceOf(s, by.uid, by.cgroup)
		if err != nil {
			return nil, err
		} else if allowed != nil {
			next = &member{allowance: allowed, unit: unit, cgroup: by.cgroup, uid: by.uid, id: by.id}
		}
	}
	if next != nil && next.id != 0 {
		next.ceilings = k.updates.files.administratorsLimits(k.ctx, unit).limits
	}
	for _, other := range k.budgets.replace(unit, next) {
		k.updates.request(other)
	}
	if next == nil {
		return nil, nil
	}
	if _, isSlice := ownerOfSlice(unit); isSlice {
		k.anchor(next.uid)
	}
	return k.budgets.standing(next), nil
}

// CgroupsOf returns those of a budget, less any whose limits could not be set.
func (k *Keeper) CgroupsOf(budget Budget) (cgroups []string) {
	if k == nil || k.DryRun {
		return nil
	}
	for _, m := range k.budgets.of(budget) {
		if !k.updates.hasFailed(m.unit) {
			cgroups = append(cgroups, m.cgroup)
		}
	}
	return cgroups
}

// AnyCgroupOf returns one of a budget that exists, or "".
func (k *Keeper) AnyCgroupOf(budget Budget) string {
	if k == nil || k.DryRun {
		return ""
	}
	k.budgets.mu.Lock()
	defer k.budgets.mu.Unlock()
	for unit := range k.budgets.active[budget] {
		return k.budgets.members[unit].cgroup
	}
	return ""
}

// UnderMemoryHigh returns the cgroups that have that setting from an rctl rule.
func (k *Keeper) UnderMemoryHigh() (cgroups []string) {
	if k != nil {
		for _, m := range k.budgets.all(func(m *member) bool { return m.id != 0 && m.hasHigh }) {
			cgroups = append(cgroups, m.cgroup)
		}
	}
	return cgroups
}

// Update asks the Rules again about those budgets, or with none about all.
func (k *Keeper) Update(budgets ...Budget) {
	if k == nil || !k.isSettled.Load() {
		return
	}
	var members []*member
	var units []string
	for _, budget := range budgets {
		members = append(members, k.budgets.of(budget)...)
	}
	if len(budgets) == 0 && k.setup.Load().hasSliceRules {
		units = append(k.users.slices(), k.budgets.ownUnits()...)
	}
	for _, m := range members {
		units = append(units, m.unit)
	}
	k.updates.await(units...)
	k.shares.divideLevels(k.budgets)
	k.anchors.due.Send()
}
