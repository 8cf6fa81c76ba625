package systemd

import (
	"context"
	"log/slog"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"corral/internal/nss"
	"corral/internal/probe"
	"corral/internal/proc"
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
	Rules     Rules
	// Hit hears that the kernel has held a cgroup to a Ceiling, so many times.
	Hit func(c Ceiling, cgroup string, count uint64)
	Log *slog.Logger
}

// Rules are rctl's. Neither method may wait.
type Rules interface {
	// BudgetsOf returns those that a user with those groups draws on in a cgroup, or with "" in any.
	BudgetsOf(uid uint32, groups []uint32, cgroup string) map[Budget]Terms
	// JailLeft returns a jail whose rules a move between those cgroups would escape, or "".
	JailLeft(from, to string) string
}

// Classifier is the part of the classifier that the Keeper calls.
type Classifier interface {
	// Reconsider drops the answers on a unit, or with "" on all, and matches those processes again.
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

	services   *services
	leftovers  *leftovers
	bounds     *bounds
	users      *users
	scopes     *scopes
	updates    *updates
	budgets    *budgets
	shares     *shares
	anchors    anchors
	hits       hits
	classifier Classifier
	running    sync.WaitGroup
	// following lets followOrigins run once at a time.
	following sync.Mutex
	// isSettled is set by the first Settle, when every unit has been asked about.
	isSettled atomic.Bool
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
	k := &Keeper{Options: options, shares: newShares(), bus: &bus{replaced: make(chan struct{})}}
	k.ctx, k.cancel = context.WithCancel(context.Background())
	forShares, forHits := proc.NewNudge(), proc.NewNudge()
	k.connect = sync.OnceFunc(func() {
		go k.bus.follow(k.ctx, func() { go k.survey() }, k.hear)
		go k.followControls()
		if !k.DryRun {
			k.running.Go(func() {
				k.shares.followDemand(k.ctx, func() *cgroupfs.Mount { return k.setup.Load().unified }, k.budgets, forShares)
			})
			k.running.Go(func() { k.followAnchors(k.ctx) })
			k.running.Go(func() { k.followHits(k.ctx, forHits) })
		}
	})
	k.setup.Store(&setup{})
	k.anchors.due, k.anchors.uids = proc.NewNudge(), map[uint32]bool{}
	k.services = newServices(k.ctx, k.bus)
	k.users = newUsers(options.Accounts)
	k.updates = newUpdates(k.ctx, newDropIns(k.bus, options.StateDir), k.limitsFor, options)
	k.bounds, k.budgets, k.hits.seen = newBounds(k.updates, forHits, options), newBudgets(forShares, forHits), map[sight]reading{}
	return k
}

// Serve connects the Keeper to the classifier.
func (k *Keeper) Serve(classifier Classifier) {
	if k != nil {
		k.classifier, k.services.classifier = classifier, classifier
		k.leftovers = &leftovers{classifier: classifier, log: k.Log, units: map[string]*takenUnit{}}
		k.scopes = newScopes(k.bus, classifier)
	}
}

// Close leaves the limits in force.
func (k *Keeper) Close() {
	if k != nil {
		k.updates.finish()
		k.cancel()
		k.running.Wait()
	}
}

// Configure comes before the classifier gets the rules. Begin follows once the Rules are in force too, and Settle
// after the classifier has applied them.
func (k *Keeper) Configure(bound *rules.Bound, config *cgconfig.Config, mounts cgroupfs.Mounts, root string) {
	if k == nil {
		return
	}
	set := bound.Set()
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

// Begin lets units be changed. Any sooner, they would lose the previous daemon's limits for a moment.
func (k *Keeper) Begin() {
	if k != nil {
		k.updates.begin()
	}
}

// Settle gives the slices their limits, and takes off what the rules no longer ask for.
func (k *Keeper) Settle() {
	if k == nil || k.Host() == nil {
		return
	}
	s := k.setup.Load()
	k.isSettled.Store(true)
	k.bounds.dropStale(s)
	units, anchors := slices.Concat(k.updates.files.units(), k.budgets.units(), k.budgets.ownUnits()), k.updates.files.anchors()
	for _, unit := range anchors {
		uid, _ := uidBetween(anchorPrefix, unit, anchorSuffix)
		k.anchors.note(uid)
	}
	if len(units)+len(anchors) > 0 || !s.hybrid && len(k.classifier.Moved()) > 0 {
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
	followed := make(chan struct{})
	go func() {
		defer close(followed)
		k.followOrigins()
	}()
	waitFor([]<-chan struct{}{followed})
	k.anchors.due.Send()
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
	k.anchors.due.Send()
	if k.bounds.dropStale(s); s.hasSliceRules {
		k.updates.await(append(k.users.readLocal(), k.budgets.ownUnits()...)...)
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
// tree, and its expansion. Unless the Host finds the question plain, this may wait for systemd.
func (k *Keeper) Ask(q Question, cgroupID uint64, pattern, destination string) (Answer, error) {
	s := k.setup.Load()
	if s.Host == nil {
		return Answer{}, nil
	}
	v, err := k.Predict(k.ctx, q)
	switch {
	case err != nil || k.DryRun || v.brief:
	case v.Own:
		id, _ := s.unified.CgroupID(q.Top)
		k.budgets.own(q.Unit, owner{q.UID, q.Top, id, get[uint32](k.services.known(q.Unit), "MainPID")})
		k.updates.request(sliceOf(q.UID))
		k.updates.request(q.Unit)
	case v.Stays == "" && (q.Cgroup != q.Top || !s.InUnit(q.Place)):
		// The scope is one of a user's own systemd, or the process has left its unit already.
	case v.Stays == "":
		k.leftovers.track(q.Place, cgroupID, k.services.known(q.Unit))
	case !s.UsesSlice(q.Rule):
		k.bounds.add(s, q, v, destination, s.tree.ceilingsOver(pattern, destination))
	}
	return v, err
}

// Predict is Host.MayLeave, with what only the daemon knows: who has a budget, and where rctl has jails.
func (k *Keeper) Predict(ctx context.Context, q Question) (Answer, error) {
	s := k.setup.Load()
	v, err := s.MayLeave(ctx, q)
	if err != nil || !s.UsesSlice(q.Rule) {
		return v, err
	}
	k.users.noteSeen(q.UID)
	// A rule of cgrules.conf that matches a process but not its account leads to its path.
	if allowed, err := k.allowanceOf(s, q.UID, ""); err != nil || allowed == nil && q.Rule.For == "" {
		v.Own = false
		return v, err
	} else if allowed == nil || v.Stays == "" {
		if why, err := k.keepsOutOfSlice(s, q.Cgroup, q.UID); why != "" {
			return Answer{Stays: why, Overturns: v.Overturns}, err
		}
	}
	return v, nil
}

// Expect has a user's slice get its limits, ahead of a login that may be on its way.
func (k *Keeper) Expect(uid uint32) {
	if k != nil && !k.budgets.has(sliceOf(uid)) {
		k.checkLimits(sliceOf(uid))
	}
}

func (k *Keeper) limitsFor(unit string) (limits, error) {
	s := k.setup.Load()
	wanted := k.bounds.on(s, unit)
	ofMember, err := k.limitsOfMember(s, unit)
	wanted.tighten(ofMember)
	return wanted, err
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
