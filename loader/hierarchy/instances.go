package hierarchy

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"corral/rules/cgconfig"
)

// instance is a group that was made for a rule.
type instance struct {
	origin
	// created is false for a group that was only taken over, which is never removed.
	created  bool
	lastUsed time.Time
}

// templateQuota bounds the groups of one hierarchy. The memory controller has only 65,535 ids.
type templateQuota struct {
	// perUser and perProcess count the groups named by %p or %P, which a user can multiply.
	perUser, perProcess, total int
}

var defaultQuota = templateQuota{perUser: 1024, perProcess: 16384, total: 49152}

const overflowGroup = cgconfig.ReservedPrefix + "overflow"

type instanceTable struct {
	byPlace map[place]*instance
	// The counts are of the groups named by %p or %P.
	byUser      map[userIn]int
	byHierarchy map[int]int
	// lastSqueeze is when a full quota last caused an early removal.
	lastSqueeze time.Time
}

type userIn struct {
	hierarchy int
	uid       uint32
}

func newInstanceTable() instanceTable {
	return instanceTable{byPlace: map[place]*instance{}, byUser: map[userIn]int{}, byHierarchy: map[int]int{}}
}

func isPerProcess(pattern string) bool {
	return strings.ContainsAny(cgconfig.Placeholders(pattern), "pP")
}

func (t *instanceTable) add(at place, group *instance) {
	t.remove(at)
	t.byPlace[at] = group
	t.count(at, group, 1)
}

func (t *instanceTable) remove(at place) {
	if group := t.byPlace[at]; group != nil {
		delete(t.byPlace, at)
		t.count(at, group, -1)
	}
}

func (t *instanceTable) count(at place, group *instance, change int) {
	if isPerProcess(group.Pattern) {
		user := userIn{at.hierarchy, group.UID}
		t.byHierarchy[at.hierarchy] += change
		if t.byUser[user] += change; t.byUser[user] == 0 {
			delete(t.byUser, user)
		}
	}
}

// admit returns the name for a new template group. Past a quota that is a shared group with the
// same template: refusing would let the process escape its limits.
func (m *Manager) admit(mount *Mount, name string, from origin) string {
	t := &m.instances
	overQuota := func() bool {
		return isPerProcess(from.Pattern) &&
			(t.byUser[userIn{mount.ID, from.UID}] >= m.quota.perUser || t.byHierarchy[mount.ID] >= m.quota.perProcess)
	}
	full := func() bool { return len(t.byPlace) >= m.quota.total }
	if (overQuota() || full()) && time.Since(t.lastSqueeze) > time.Second {
		for _, at := range m.idleInstances(m.grace / 10) {
			if t.byPlace[at].UID == from.UID {
				m.reap(at, m.grace/10)
			}
		}
		if t.lastSqueeze = time.Now(); overQuota() || full() {
			m.options.Log.Warn("too many template groups; new processes share one", "template", from.Pattern, "uid", from.UID)
		}
	}
	switch {
	case full():
		return overflowGroup
	case overQuota():
		return fmt.Sprintf("%s-%d", overflowGroup, from.UID)
	}
	return name
}

// idleInstances lists the template groups that no placement has asked for lately, children first.
func (m *Manager) idleInstances(age time.Duration) []place {
	var idle []place
	for at, group := range m.instances.byPlace {
		if time.Since(group.lastUsed) >= age && cgconfig.Placeholders(group.Pattern) != "" {
			idle = append(idle, at)
		}
	}
	slices.SortFunc(idle, childrenFirst)
	return idle
}

// reap removes a template group if it is empty. That cannot lose a placement: the kernel refuses
// while a process is inside, a later move fails with ENODEV, and the Prepare that follows
// protects the new group for a while.
func (m *Manager) reap(at place, age time.Duration) {
	group, mount := m.instances.byPlace[at], m.Mounts().ByID(at.hierarchy)
	if group == nil || mount == nil || time.Since(group.lastUsed) < age {
		return
	}
	if !group.created || m.layout.groups[at] != nil {
		if mount.Exists(at.cgroup) {
			return
		}
	} else if err := mount.removeIfEmpty(at.cgroup); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return
	}
	m.instances.remove(at)
	m.unwatched = true
}

func (m *Manager) reapAll() {
	m.mu.Lock()
	idle := m.idleInstances(m.grace)
	m.mu.Unlock()
	for _, at := range idle {
		m.mu.Lock()
		m.reap(at, m.grace)
		m.mu.Unlock()
	}
}
