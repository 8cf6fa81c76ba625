package systemd

import (
	"context"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/coreos/go-systemd/v22/util"

	"corral/loader/cgroupfs"
	"corral/rules"
)

// Host decides which processes may leave their unit. A nil Host is a host without systemd.
type Host struct {
	unified *cgroupfs.Mount
	hybrid  bool
	// ownTrees are the tops of units that are delegated to Corral.
	ownTrees     []string
	propertiesOf func(ctx context.Context, at Place) (properties, error)
}

// NewHost returns a Host that asks systemd until ctx ends. Root is the cgroup that rules are relative to.
func NewHost(ctx context.Context, mounts cgroupfs.Mounts, set rules.Set, root string) *Host {
	h := newHost(mounts, set, root)
	if h == nil {
		return nil
	}
	// Without a connection, each question fails.
	connect := sync.OnceValue(func() *bus {
		conn, _ := dial(ctx)
		return &bus{conn: conn}
	})
	known := map[string]properties{}
	h.propertiesOf = func(ctx context.Context, at Place) (all properties, err error) {
		if all = known[at.Unit]; all == nil {
			all, err = connect().propertiesOf(ctx, at.Unit, everyInterface)
			known[at.Unit] = all
		}
		return all, err
	}
	return h
}

func newHost(mounts cgroupfs.Mounts, set rules.Set, root string) *Host {
	unified := mounts.Unified()
	if unified == nil || !util.IsRunningSystemd() || !unified.Exists("/init.scope") {
		return nil
	}
	return &Host{unified: unified, hybrid: !slices.Contains(unified.Dirs(), "/sys/fs/cgroup"), ownTrees: ownTrees(set, root)}
}

// HasSlices reports whether this host gives the slice option a meaning.
func (h *Host) HasSlices() bool { return h != nil && !h.hybrid }

// UsesSlice reports whether the rule has that option, on such a host.
func (h *Host) UsesSlice(rule *rules.Rule) bool { return h.HasSlices() && rule.Slice }

// InUnit reports whether a move from this cgroup of the unified tree needs an Answer.
func (h *Host) InUnit(at Place) bool {
	return h != nil && at.Unit != "" && at.Unit != "init.scope" && !isOwnScope(at.Unit) && !slices.Contains(h.ownTrees, at.Top)
}

// Question is whether a rule may take a user's process from a Place.
type Question struct {
	Place
	Rule *rules.Rule
	UID  uint32
	// Takes reports whether the rule is the one for a process of the unit.
	Takes func(pid int) bool
}

// Answer is whether the process may leave.
type Answer struct {
	// Stays says why the process must, and is "" if it may go.
	Stays string
	// Bound is the unit, or with a leading slash the cgroup, that gets the destination's ceilings instead.
	Bound string
	// ForThisRun means that a move would break the service's next start; see RunOf.
	ForThisRun bool
	// Overturns is set if the rule is not for the unit itself. It reports whether a match of that
	// process may change this, which only one of systemd's children can.
	Overturns func(pid int) bool
	// brief holds only until the unit's state changes, and escapes means that nothing can be bounded.
	brief, escapes bool
}

// IsPlain reports whether MayLeave answers at once, and lets any process go.
func (h *Host) IsPlain(at Place) bool {
	return !h.hybrid && !isService(at.Unit) && at.Cgroup == at.Top
}

// MayLeave may wait for systemd.
func (h *Host) MayLeave(ctx context.Context, q Question) (Answer, error) {
	if h.IsPlain(q.Place) {
		return Answer{}, nil
	}
	if h.hybrid {
		return h.onHybrid(q), nil
	}
	if owner, isManager := ownerOfManager(q.Unit); isManager {
		return underManager(q, owner), nil
	}
	if q.Cgroup != q.Top {
		return h.inSubgroup(q), nil
	}
	service, err := h.propertiesOf(ctx, q.Place)
	if err != nil {
		return Answer{}, err
	}
	return h.inService(q, service), nil
}

func (h *Host) onHybrid(q Question) Answer {
	v := Answer{Stays: "on a hybrid host systemd follows " + q.Unit + " by the unified tree"}
	if !q.Rule.NamesProgram() && cgroupfs.IsWithin(q.Cgroup, SliceCgroup(q.UID)) {
		v.Bound = SliceCgroup(q.UID)
	} else if v.Overturns = h.missesUnit(q); v.Overturns == nil {
		v.Bound = q.Top
	}
	v.escapes = v.Bound == ""
	return v
}

// underManager is for the tree of a user's own systemd, which can only arrange what is inside it.
func underManager(q Question, owner uint32) Answer {
	v := Answer{Stays: "it belongs to the user's own systemd", Bound: q.Cgroup}
	switch base := path.Base(q.Cgroup); {
	case q.UID == owner && !q.Rule.NamesProgram():
		v.Bound = q.Unit
	case q.Rule.NamesProgram() && strings.HasSuffix(base, ".scope") && base != "init.scope" && !cgroupfs.IsContainerScope(base):
		// A desktop's application, or a terminal.
		return Answer{}
	case q.Cgroup == q.Top || base == "init.scope":
		// The manager's own helpers, which a limit on the whole would punish the user for.
		v.Bound = ""
	}
	return v
}

func (h *Host) inSubgroup(q Question) Answer {
	v := Answer{Stays: q.Unit + " arranges its own cgroups"}
	if v.Overturns = h.missesUnit(q); v.Overturns == nil {
		v.Bound = q.Unit
	}
	return v
}

// isChanging says what a service is doing, if that needs all its processes in its cgroup.
func isChanging(service properties) string {
	switch state := get[string](service, "ActiveState"); {
	case state == "deactivating":
		return "stopping"
	case state != "active" && state != "reloading" && startsByItsCgroup(service):
		return "starting"
	}
	return ""
}

func startsByItsCgroup(service properties) bool {
	kind := get[string](service, "Type")
	return kind == "forking" || strings.HasPrefix(kind, "notify")
}

func (h *Host) inService(q Question, service properties) Answer {
	if doing := isChanging(service); doing != "" {
		return Answer{Stays: q.Unit + " is " + doing, brief: true}
	}
	var need string
	misses, mainPID := h.missesUnit, int(get[uint32](service, "MainPID"))
	switch kind := get[string](service, "Type"); {
	case get[string](service, "ExitType") == "cgroup":
		need, misses = "ExitType=cgroup", h.missesEveryChild
	case kind == "forking" && mainPID == 0, kind == "oneshot" && get[bool](service, "RemainAfterExit"):
		need, misses = "no main process", h.missesEveryChild
	case get[bool](service, "Delegate"):
		need = "Delegate=yes"
	case get[string](service, "NotifyAccess") == "all":
		need = "NotifyAccess=all"
	default:
		return Answer{ForThisRun: startsByItsCgroup(service)}
	}
	// With KillMode=process, the oldest may be left from an earlier run.
	if mainPID == 0 || !q.Takes(mainPID) {
		if overturns := misses(q); overturns != nil {
			return Answer{ForThisRun: startsByItsCgroup(service), Overturns: overturns}
		}
	}
	return Answer{Stays: q.Unit + " has " + need + ", and so depends on its cgroup", Bound: q.Unit}
}
