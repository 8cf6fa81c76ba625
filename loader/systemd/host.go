package systemd

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/coreos/go-systemd/v22/util"
	"github.com/godbus/dbus/v5"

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
	// Takes reports whether the rule is the one for a process of the unit. A rule with the slice option needs none.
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
	// HasSandbox means that a process which goes needs the place that Keeper.Sandbox gives.
	HasSandbox bool
	// Own means that the unit is wholly the user's, and so gets a share of their budget.
	Own bool
	// brief holds only until the unit's state changes, and escapes means that nothing can be bounded.
	brief, escapes bool
}

// IsPlain reports whether MayLeave answers at once, and bounds nothing.
func (h *Host) IsPlain(q Question) bool {
	return !h.UsesSlice(q.Rule) && (!h.InUnit(q.Place) || !h.hybrid && !isService(q.Unit) && q.Cgroup == q.Top)
}

// MayLeave may wait for systemd.
func (h *Host) MayLeave(ctx context.Context, q Question) (v Answer, err error) {
	switch {
	case h.IsPlain(q):
	case h.UsesSlice(q.Rule):
		v, err = h.forSlice(ctx, q)
	default:
		v, err = h.forPath(ctx, q)
	}
	if v.HasSandbox = q.Sandbox != ""; err == nil && v.Stays == "" && h.InUnit(q.Place) {
		// Only root may look, and only the daemon needs to know.
		if v.HasSandbox, err = h.unified.HasSandbox(q.Cgroup); errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0 {
			err = nil
		}
	}
	return v, err
}

// forSlice takes a process only from a unit that it shares with others.
func (h *Host) forSlice(ctx context.Context, q Question) (v Answer, err error) {
	if !h.InUnit(q.Place) {
		if q.Rule.For != "" && q.Cgroup != "/" && !isOwnScope(q.Unit) {
			v.Stays = "it would lose the settings of " + q.Cgroup
		}
		return v, nil
	}
	if _, isManager := ownerOfManager(q.Unit); isManager {
		return Answer{Stays: "it belongs to another user's systemd"}, nil
	}
	var service properties
	if isService(q.Unit) {
		if service, err = h.propertiesOf(ctx, q.Place); err != nil {
			return v, err
		}
	}
	q.Takes = func(pid int) bool { return IsOnlyUser(pid, q.UID) }
	mainPID := int(get[uint32](service, "MainPID"))
	switch {
	case h.isWhollyUsers(q, mainPID):
		return Answer{Stays: q.Unit + " is wholly the user's, and has a share of their budget", Own: true}, nil
	case q.Cgroup != q.Top:
		v.Stays = q.Unit + " arranges its own cgroups"
	case service == nil:
	case startsEarly(service):
		v.Stays = q.Unit + " must stop after users' slices"
	default:
		v = h.inService(q, service)
	}
	// The main process may yet become the user's.
	v.Bound, v.Overturns = "", func(pid int) bool { return isSystemdsChild(pid) && (pid == mainPID || statOf(mainPID).PID == 0) }
	return v, nil
}

// startsEarly reports whether a scope that stops after the service would make a cycle at shutdown.
func startsEarly(service properties) bool {
	return !get[bool](service, "DefaultDependencies") || slices.ContainsFunc(get[[]string](service, "Before"), func(unit string) bool {
		return slices.Contains([]string{"systemd-user-sessions.service", "network.target", "nss-user-lookup.target", "remote-fs.target"}, unit)
	})
}

func (h *Host) forPath(ctx context.Context, q Question) (Answer, error) {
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

// bindsByID names a part of the service's sandbox that is no program on its cgroup.
func bindsByID(service properties) string {
	var filesystems struct {
		Allows bool
		Names  []string
	}
	if value := service["RestrictFileSystems"].Value(); value != nil && dbus.Store([]any{value}, &filesystems) == nil && len(filesystems.Names) > 0 {
		return "RestrictFileSystems="
	}
	if len(get[[][]any](service, "NFTSet")) > 0 {
		return "NFTSet="
	}
	return ""
}

func (h *Host) inService(q Question, service properties) Answer {
	if doing := isChanging(service); doing != "" {
		return Answer{Stays: q.Unit + " is " + doing, brief: true}
	}
	if byID := bindsByID(service); byID != "" {
		v := Answer{Stays: q.Unit + " has " + byID + ", which no other cgroup can be given"}
		if v.Overturns = h.missesUnit(q); v.Overturns == nil {
			v.Bound = q.Unit
		}
		return v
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
