package hierarchy

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
)

// instance is a group that was made for a rule.
type instance struct {
	cgroupfs.Request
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

// templateGroups makes the groups that rules ask for, within quotas, and removes them when they are
// empty. It is not safe for concurrent use.
type templateGroups struct {
	quota templateQuota
	// grace is the least time for which a group is kept after Prepare.
	grace time.Duration
	// unwatched is set when groups with settings have come or gone.
	unwatched bool

	log       *slog.Logger
	instances instanceTable
	// squeezes spaces the early removals that a full quota causes.
	squeezes rate.Sometimes
}

func newTemplateGroups(log *slog.Logger) *templateGroups {
	return &templateGroups{squeezes: rate.Sometimes{Interval: time.Second}, quota: defaultQuota, grace: 30 * time.Second, log: log, instances: newInstanceTable()}
}

// instanceTable is the groups that were made for rules.
type instanceTable struct {
	byPlace map[cgroupfs.Place]*instance
	// The counts are of the groups named by %p or %P.
	byUser      map[userIn]int
	byHierarchy map[int]int
}

type userIn struct {
	hierarchy int
	uid       uint32
}

func newInstanceTable() instanceTable {
	return instanceTable{byPlace: map[cgroupfs.Place]*instance{}, byUser: map[userIn]int{}, byHierarchy: map[int]int{}}
}

func (t *instanceTable) add(at cgroupfs.Place, group *instance) {
	t.remove(at)
	t.byPlace[at] = group
	t.count(at, group, 1)
}

func (t *instanceTable) remove(at cgroupfs.Place) {
	if group := t.byPlace[at]; group != nil {
		delete(t.byPlace, at)
		t.count(at, group, -1)
	}
}

func (t *instanceTable) count(at cgroupfs.Place, group *instance, change int) {
	if isPerProcess(group.Pattern) {
		user := userIn{at.Hierarchy, group.UID}
		t.byHierarchy[at.Hierarchy] += change
		if t.byUser[user] += change; t.byUser[user] == 0 {
			delete(t.byUser, user)
		}
	}
}

// admit returns the name for a new template group. Past a quota that is a shared group with the
// same template: refusing would let the process escape its limits.
func (g *templateGroups) admit(tx *transaction, mount *cgroupfs.Mount, name string, from cgroupfs.Request) string {
	t := &g.instances
	overQuota := func() bool {
		return isPerProcess(from.Pattern) &&
			(t.byUser[userIn{mount.ID, from.UID}] >= g.quota.perUser || t.byHierarchy[mount.ID] >= g.quota.perProcess)
	}
	full := func() bool { return len(t.byPlace) >= g.quota.total }
	if overQuota() || full() {
		g.squeezes.Do(func() {
			for _, at := range g.idleInstances(g.grace / 10) {
				if t.byPlace[at].UID == from.UID {
					g.reap(tx.layout, tx.mounts, at, g.grace/10)
				}
			}
			if overQuota() || full() {
				g.log.Warn("too many template groups; new processes share one", "template", from.Pattern, "uid", from.UID)
			}
		})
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
func (g *templateGroups) idleInstances(age time.Duration) []cgroupfs.Place {
	var idle []cgroupfs.Place
	for at, group := range g.instances.byPlace {
		if time.Since(group.lastUsed) >= age && cgconfig.Placeholders(group.Pattern) != "" {
			idle = append(idle, at)
		}
	}
	slices.SortFunc(idle, cgroupfs.ChildrenFirst)
	return idle
}

// reap removes a template group if it is empty. That cannot lose a placement: the kernel refuses
// while a process is inside, a later move fails with ENODEV, and the Prepare that follows
// protects the new group for a while.
func (g *templateGroups) reap(l *layout, mounts cgroupfs.Mounts, at cgroupfs.Place, age time.Duration) {
	group, mount := g.instances.byPlace[at], mounts.ByID(at.Hierarchy)
	if group == nil || mount == nil || time.Since(group.lastUsed) < age {
		return
	}
	if !group.created || l.groups[at] != nil {
		if mount.Exists(at.Cgroup) {
			return
		}
	} else if err := mount.RemoveIfEmpty(at.Cgroup); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return
	}
	g.instances.remove(at)
	g.unwatched = true
}
