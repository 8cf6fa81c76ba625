package mover

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"corral/loader/cgroupfs"
	"corral/loader/matcher"
	"corral/loader/systemd"
	"corral/rules"
)

const (
	// maxOpenDestinations bounds descriptors. The kernel remembers many more.
	maxOpenDestinations = 512
	// MaxPreparing bounds the threads and descriptors of a scan that finds thousands at once.
	MaxPreparing = 64
	// maxWaiting bounds the decisions listed for a destination that is not ready; past it they are
	// found by a sweep.
	maxWaiting = 4096
	// retryDestinationAfter keeps a storm of execs from preparing a broken destination each time.
	retryDestinationAfter = time.Second
)

// destination is where the rules that place alike put processes with one set of template values.
type destination struct {
	key destinationKey
	// from is where the processes are, if the key has an origin.
	from systemd.Place
	// rule is any one of those rules.
	rule     *matcher.Rule
	groups   []cgroup
	prepared time.Time
	broken   bool
	// waiting is nil once the destination is prepared.
	waiting []matcher.PendingKey
}

// destinationKey has an origin, the id of a v2 cgroup, for processes that go to a scope or take a sandbox along.
type destinationKey struct {
	matcher.DestinationKey
	origin uint64
}

// cgroup is a destination's place in one hierarchy.
type cgroup struct {
	slot   int
	cgroup string
	id     uint64
	procs  *cgroupfs.Procs
	err    error
}

func (d *destination) stale() bool { return time.Since(d.prepared) > retryDestinationAfter }

// destinationFor returns nil while the destination is being prepared; the decision then comes back.
func (m *Mover) destinationFor(p *matcher.Plan, key destinationKey, from systemd.Place, rule *matcher.Rule, match *matcher.Match) *destination {
	d := m.destinations[key]
	if d != nil && d.broken && d.stale() {
		m.dropDestination(d)
		d = nil
	}
	switch {
	case d == nil:
		d = &destination{key: key, from: from, rule: rule, waiting: []matcher.PendingKey{m.key}}
		m.destinations[key] = d
		go m.askForPreparation(p, d, *match)
	case d.waiting == nil:
		return d
	case len(d.waiting) < maxWaiting:
		d.waiting = append(d.waiting, m.key)
	}
	return nil
}

// preparation is a destination whose names have been looked up.
type preparation struct {
	*destination
	plan     *matcher.Plan
	values   rules.Values
	scope    string
	scopeErr error
	// ctx ends once no process waits to enter.
	ctx  context.Context
	done context.CancelFunc
}

// askForPreparation does what may wait for NSS or systemd, and then joins the user's own line: one
// user's many destinations must not delay another's first.
func (m *Mover) askForPreparation(p *matcher.Plan, d *destination, match matcher.Match) {
	next := preparation{destination: d, plan: p, values: d.rule.Values(m.ctx, m.options.Accounts, &match)}
	if next.ctx, next.done = context.WithCancel(m.ctx); d.rule.UsesSlice() && d.key.origin != 0 {
		next.scope, next.scopeErr = m.options.Units.Scope(next.ctx, match.Uid, d.from)
	}
	m.Do(func() {
		if m.preparations[match.Uid] = append(m.preparations[match.Uid], next); len(m.preparations[match.Uid]) == 1 {
			m.prepareNext(match.Uid)
		}
	})
}

// prepareNext passes over the destinations that no process waits for any more.
func (m *Mover) prepareNext(uid uint32) {
	stands := func(key matcher.PendingKey) bool {
		m.key = key
		return m.isPending()
	}
	for line := m.preparations[uid]; len(line) > 0; line = line[1:] {
		next := line[0]
		if m.destinations[next.key] != next.destination {
			next.done()
			continue
		}
		if len(next.waiting) == maxWaiting || slices.ContainsFunc(next.waiting, stands) {
			m.preparations[uid] = line
			go m.prepareAndResume(next)
			return
		}
		m.counts.withdrawn.Add(uint64(len(next.waiting)))
		delete(m.destinations, next.key)
		next.done()
	}
	delete(m.preparations, uid)
}

func (m *Mover) prepareAndResume(next preparation) {
	d, values := next.destination, next.values
	select {
	case m.preparing <- struct{}{}:
	case <-m.ctx.Done():
		return
	}
	groups := make([]cgroup, len(d.rule.Resolved))
	for i, target := range d.rule.Resolved {
		// It can be removed just as it is made, and a scope ends with its last process.
		if groups[i] = m.prepare(next, target); errors.Is(groups[i].err, fs.ErrNotExist) || errors.Is(groups[i].err, unix.ENODEV) {
			if next.isScope(target) {
				next.scope, next.scopeErr = m.options.Units.Scope(next.ctx, values.UID, d.from)
			}
			groups[i] = m.prepare(next, target)
		}
	}
	m.Do(func() {
		<-m.preparing
		m.resume(d, groups)
		next.done()
		m.preparations[values.UID] = m.preparations[values.UID][1:]
		m.prepareNext(values.UID)
	})
}

func (next *preparation) isScope(target matcher.Target) bool {
	return target.Slot == next.plan.Unified && (next.scope != "" || next.scopeErr != nil || next.rule.For != "")
}

func (m *Mover) prepare(next preparation, target matcher.Target) cgroup {
	mount, values := next.plan.Mounts[target.Slot], next.values
	if next.isScope(target) {
		group := cgroup{slot: target.Slot, cgroup: cmp.Or(next.scope, systemd.SliceCgroup(values.UID)), err: next.scopeErr}
		if next.scope == "" && group.err == nil {
			group.err = errors.New("the user's rules have just been removed")
		}
		m.open(next, &group)
		return group
	}
	path := m.options.Leave.Expand(target.Destination, values)
	group := cgroup{slot: target.Slot, cgroup: "/" + path}
	name, created, err := m.options.Prepare(mount, target.Controllers, target.Destination.Pattern(), path, values.UID)
	if group.err = err; err != nil {
		return group
	}
	group.cgroup = name
	if created && target.Destination.Uses() == 0 {
		m.reports.Warn("created a destination that cgconfig.conf does not declare", "rule", target.FileLine(), "cgroup", mount.Path(name))
	}
	m.open(next, &group)
	return group
}

func (m *Mover) open(next preparation, group *cgroup) {
	mount := next.plan.Mounts[group.slot]
	if group.err == nil && next.key.origin != 0 && group.slot == next.plan.Unified && !m.options.DryRun {
		var inside string
		if inside, group.err = next.plan.Systemd.Sandbox(next.from, group.cgroup); group.err == nil {
			group.cgroup = inside
		}
	}
	switch {
	case group.err != nil:
	case m.options.DryRun:
		group.id, _ = mount.CgroupID(group.cgroup)
	default:
		if group.procs, group.err = mount.OpenProcs(group.cgroup); group.err == nil {
			group.id = group.procs.ID
		}
	}
}

func (m *Mover) resume(d *destination, groups []cgroup) {
	waiting := d.waiting
	d.groups, d.prepared, d.waiting = groups, time.Now(), nil
	for _, group := range groups {
		d.broken = d.broken || group.err != nil
	}
	if m.adoptPlan(); m.destinations[d.key] != d {
		m.closeFiles(d)
		return
	}
	m.makeRoomBeside(d)
	m.lendFiles(d)
	m.teachDestination(d)
	m.handleAll(waiting)
}

func (m *Mover) makeRoomBeside(kept *destination) {
	if m.opened++; m.opened <= maxOpenDestinations {
		return
	}
	for _, d := range m.destinations {
		if d != kept && d.waiting == nil {
			m.dropDestination(d)
			return
		}
	}
}

func (m *Mover) teachDestination(d *destination) {
	var place matcher.Position
	for _, group := range d.groups {
		place.CgroupIds[group.slot] = group.id
	}
	if !d.broken && d.key.origin == 0 {
		m.kernel.TeachDestination(&d.key.DestinationKey, &place)
	}
}

func (m *Mover) dropDestination(d *destination) {
	if m.destinations[d.key] == d {
		delete(m.destinations, d.key)
		m.opened--
		m.closeFiles(d)
	}
}

func (m *Mover) closeDestinations() {
	for _, d := range m.destinations {
		m.closeFiles(d)
	}
	m.destinations, m.opened = map[destinationKey]*destination{}, 0
}

func (m *Mover) lendFiles(d *destination) {
	for _, group := range d.groups {
		if group.procs != nil && d.key.origin == 0 {
			m.express.lend(expressFile{generation: d.key.Generation, slot: group.slot, cgroupID: group.id, fd: group.procs.FD()})
		}
	}
}

func (m *Mover) closeFiles(d *destination) {
	for _, group := range d.groups {
		if group.procs != nil {
			m.express.takeBack(group.procs.FD())
			_ = group.procs.Close()
		}
	}
}
