package systemd

import (
	"context"
	"errors"
	"log/slog"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"corral/internal/nss"
	"corral/internal/probe"
	"corral/loader/cgroupfs"
	"corral/loader/hierarchy"
	"corral/rules"
	"corral/rules/cgconfig"
)

// patience is how long a start, a reload or a stop waits for systemd. The work goes on without it.
const patience = 5 * time.Second

// Options configure a Keeper.
type Options struct {
	StateDir string
	DryRun   bool
	Accounts *nss.Cache
	// SetLimits replaces the ceilings on a cgroup that is no unit of the system's.
	SetLimits func(cgroup string, ceilings hierarchy.Limits) error
	// UserLimits returns what rctl rules ask of a user's slice.
	UserLimits func(uid uint32, groups []uint32) hierarchy.Limits
	Log        *slog.Logger
}

// Classifier is the part of the classifier that the Keeper calls.
type Classifier interface {
	// Reconsider drops the answers on a unit, and matches those processes again.
	Reconsider(unit string, pids []int)
	// Moved returns the processes that were taken from a unit, and their descendants.
	Moved() map[int]Home
	HomeOf(pid int) (Home, bool)
	// Exempt keeps the rules off a process.
	Exempt(pid int) error
}

// Keeper is the daemon's dealings with systemd. A nil Keeper has none.
type Keeper struct {
	Options
	ctx     context.Context
	cancel  context.CancelFunc
	setup   atomic.Pointer[setup]
	bus     *bus
	connect func()

	services  *services
	leftovers *leftovers
	bounds    *bounds
	users     *users
	scopes    *scopes
	updates   *updates
	// sliced has the uids that a slice rule covers.
	sliced sync.Map
}

// setup is one reading of the files. It never changes.
type setup struct {
	*Host
	bound         *rules.Bound
	tree          tree
	hasSliceRules bool
}

// NewKeeper touches nothing before Serve and Configure.
func NewKeeper(options Options) *Keeper {
	k := &Keeper{Options: options, bus: &bus{replaced: make(chan struct{})}}
	k.ctx, k.cancel = context.WithCancel(context.Background())
	k.connect = sync.OnceFunc(func() {
		go k.bus.follow(k.ctx, func() { go k.survey() }, k.hear)
		go k.followControls()
	})
	k.setup.Store(&setup{})
	k.services = newServices(k.ctx, k.bus)
	k.users = newUsers(options.Accounts)
	k.updates = newUpdates(k.ctx, newDropIns(k.bus, options.StateDir), k.limitsFor, options)
	k.bounds = newBounds(k.updates, options)
	return k
}

// Serve connects the Keeper to the classifier.
func (k *Keeper) Serve(classifier Classifier) {
	if k != nil {
		k.services.classifier = classifier
		k.leftovers = &leftovers{classifier: classifier, log: k.Log, units: map[string]*takenUnit{}}
		k.scopes = newScopes(k.bus, classifier)
	}
}

// Close leaves the limits in force.
func (k *Keeper) Close() {
	if k != nil {
		k.updates.finish()
		k.cancel()
	}
}

// Configure comes before the classifier gets the rules, and Settle after it has applied them.
func (k *Keeper) Configure(set rules.Set, bound *rules.Bound, config *cgconfig.Config, mounts cgroupfs.Mounts, root string) {
	if k == nil {
		return
	}
	s := k.newSetup(set, bound, config, mounts, root)
	k.setup.Store(s)
	if s.Host != nil && !s.hybrid && slices.ContainsFunc(set, func(rule *rules.Rule) bool { return !rule.Ignore }) {
		k.connect()
	}
}

func (k *Keeper) newSetup(set rules.Set, bound *rules.Bound, config *cgconfig.Config, mounts cgroupfs.Mounts, root string) *setup {
	s := &setup{Host: newHost(mounts, set, root), bound: bound}
	if s.Host != nil {
		s.propertiesOf, s.tree, s.hasSliceRules = k.services.propertiesOf, newTree(config), slices.ContainsFunc(set, s.UsesSlice)
	}
	return s
}

// Settle gives the slices their limits, and takes off what the rules no longer ask for.
func (k *Keeper) Settle() {
	if k == nil || k.Host() == nil {
		return
	}
	s := k.setup.Load()
	k.bounds.dropStale(s)
	units := k.updates.files.units()
	if len(units) > 0 || !s.hybrid && len(k.leftovers.classifier.Moved()) > 0 {
		k.connect()
	}
	if s.hasSliceRules {
		k.users.readLocal()
		// No exec in a slice tells the daemon of its user.
		for _, cgroup := range s.unified.Children(userSlice) {
			if uid, isUsers := ownerOfSlice(path.Base(cgroup)); isUsers {
				k.users.noteSeen(uid)
			}
		}
		units = append(units, k.users.slices()...)
	}
	k.updates.await(units...)
}

// Refresh follows the local accounts that no process has made the daemon look up, and forgets
// cgroups that are gone.
func (k *Keeper) Refresh() {
	if k == nil || k.Host() == nil {
		return
	}
	s := k.setup.Load()
	k.services.prune(s.Host)
	k.leftovers.prune(s.Host)
	if k.bounds.dropStale(s); s.hasSliceRules {
		k.updates.await(k.users.readLocal()...)
	}
}

// Host returns nil where systemd does not run.
func (k *Keeper) Host() *Host {
	if k == nil {
		return nil
	}
	return k.setup.Load().Host
}

// Ask decides, and does what the answer calls for. The destination is a rule's line on the unified
// tree, and its expansion. Unless the Host finds the place plain, this may wait for systemd.
func (k *Keeper) Ask(q Question, cgroupID uint64, pattern, destination string) (Answer, error) {
	s := k.setup.Load()
	if s.Host == nil {
		return Answer{}, nil
	}
	v, err := s.MayLeave(k.ctx, q)
	switch {
	case err != nil || k.DryRun || v.brief:
	case v.Stays == "" && q.Cgroup != q.Top:
		// The scope is one of a user's own systemd.
	case v.Stays == "":
		k.leftovers.track(q.Place, cgroupID, k.services.known(q.Unit))
	default:
		k.bounds.add(s, q, v, destination, s.tree.ceilingsOver(pattern, destination))
	}
	return v, err
}

// Expect has a user's slice get its limits, ahead of a login that may be on its way.
func (k *Keeper) Expect(uid uint32) {
	if k == nil {
		return
	}
	if _, isSliced := k.sliced.Load(uid); !isSliced {
		k.checkLimits(sliceOf(uid))
	}
}

// Scope returns a cgroup in the user's slice for their processes from elsewhere, once the slice has
// its limits. It returns "" if no slice rule is for that account. End ctx once they have entered.
func (k *Keeper) Scope(ctx context.Context, uid uint32) (string, error) {
	if k == nil {
		return "", errors.New("only the daemon can put a process in a user's slice")
	}
	s := k.setup.Load()
	k.users.noteSeen(uid)
	if rule, _, _, err := k.users.sliceRule(k.ctx, s, uid); rule == nil {
		return "", err
	}
	if k.DryRun {
		return SliceCgroup(uid), nil
	}
	<-k.updates.request(sliceOf(uid))
	return k.scopes.open(ctx, s.unified, uid)
}

func (k *Keeper) limitsFor(unit string) (limits, error) {
	s := k.setup.Load()
	uid, isSlice := ownerOfSlice(unit)
	if !isSlice {
		return k.bounds.on(s, unit), nil
	}
	rule, values, groups, err := k.users.sliceRule(k.ctx, s, uid)
	if rule == nil {
		if err == nil {
			k.sliced.Delete(uid)
		}
		return nil, err
	}
	k.sliced.Store(uid, true)
	wanted := limitsFromCgroup(k.UserLimits(uid, groups))
	wanted.tighten(s.tree.forSlice(rule, values))
	return wanted, nil
}

// CgroupOf returns the slice of a user whom a slice rule covers, unless its limits could not be set.
func (k *Keeper) CgroupOf(uid uint32) string {
	if k == nil || k.DryRun {
		return ""
	}
	if _, isSliced := k.sliced.Load(uid); !isSliced || !k.setup.Load().hasSliceRules || k.updates.hasFailed(sliceOf(uid)) {
		return ""
	}
	return SliceCgroup(uid)
}

// Update asks UserLimits again for those users, or with none for all.
func (k *Keeper) Update(uids ...uint32) {
	if k == nil || !k.setup.Load().hasSliceRules {
		return
	}
	var units []string
	for _, uid := range uids {
		units = append(units, sliceOf(uid))
	}
	if len(uids) == 0 {
		units = k.users.slices()
	}
	k.updates.await(units...)
}

// Features says which limits are not in force.
func (k *Keeper) Features() []probe.Feature {
	if k.Host() == nil {
		return nil
	}
	f := probe.Feature{Name: "systemd_units", Detail: "what has to stay in its unit gets the rule's limits there"}
	if problem := k.updates.problem(); problem != "" {
		f.Degraded, f.Detail, f.Remedy = true, problem, "see the journal for systemd's reason, and run `corral reload`"
	} else if problem := k.bounds.problem(); problem != "" {
		f.Degraded, f.Detail, f.Remedy = true, problem, "limit those processes with an rctl rule, or boot with cgroup v2 alone"
	}
	return []probe.Feature{f}
}
