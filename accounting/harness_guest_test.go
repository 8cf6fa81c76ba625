//go:build guest

package accounting

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/accounting/events"
	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/usage"
	"corral/bpf/account"
	"corral/internal/guest"
	"corral/internal/nss"
	"corral/loader/hierarchy"
	"corral/rules/rctl"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	// procTick is the unit of the times in /proc.
	procTick = 10 * time.Millisecond

	diskDir  = "/run/accounting-disk"
	diskFile = diskDir + "/data"
	swapFile = diskDir + "/swap"
	forever  = -1
)

// rig is a running engine and what it has told.
type rig struct {
	*Engine
	stop     func()
	ballast  []rctl.Rule
	maps     account.AccountMaps
	ceilings atomic.Pointer[func(string, hierarchy.Limits) error]

	mu      sync.Mutex
	matches []events.Event
}

// directory is an account database in which the user N is in the group "gN" alone, and also in
// the group of the even uid before an odd one.
type directory struct{ nss.System }

// stalls has a channel for each uid and group name whose lookup waits until that is closed.
var stalls sync.Map

// moreGroups has further groups of some uids.
var moreGroups sync.Map

func stall(key any) {
	if gate, stalled := stalls.Load(key); stalled {
		<-gate.(chan struct{})
	}
}

func (directory) GroupID(name string) (uint32, error) {
	stall(name)
	gid, err := strconv.ParseUint(strings.TrimPrefix(name, "g"), 10, 32)
	if err != nil {
		return 0, nss.ErrUnknown
	}
	return uint32(gid), nil
}

func (directory) GroupsOf(uid uint32) ([]uint32, error) {
	stall(uid)
	more, _ := moreGroups.Load(uid)
	groups, _ := more.([]uint32)
	return append([]uint32{uid, uid &^ 1}, groups...), nil
}

func openRig(t testing.TB, options Options) *rig {
	t.Helper()
	r := &rig{}
	options.report = func(match events.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.matches = append(r.matches, match)
	}
	options.Mode, options.StateDir, options.Accounts = Always, t.TempDir(), nss.NewCacheOf(directory{})
	setsCgroups := options.SetLimits != nil
	if !setsCgroups {
		options.SetLimits = func(cgroup string, ceilings hierarchy.Limits) error { return (*r.ceilings.Load())(cgroup, ceilings) }
	}
	if options.Log == nil {
		options.Log = slog.New(slog.NewTextHandler(os.Stdout, nil))
	}
	var err error
	r.Engine, err = Open(options)
	guest.Must(t, err)
	guest.Must(t, r.load())
	r.host.SetsCgroups, r.maps = setsCgroups, r.kernel.Inspect().Maps
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- r.Run(ctx) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			panic(err)
		}
		r.Close()
	})
	return r
}

// ownRig is an engine for one test.
func ownRig(t *testing.T, options Options) *rig {
	t.Helper()
	r := openRig(t, options)
	t.Cleanup(r.stop)
	return r
}

var (
	common *rig
	// reportedFailures keeps one test's failures from failing those after it.
	reportedFailures map[string]uint64
)

// commonRig is the engine that tests share, since loading one is slow. Its rules end with the test.
// Rules on an unused uid keep every hook attached meanwhile: attaching is slow too.
func commonRig(t *testing.T, withoutBallast ...rctl.Resource) *rig {
	t.Helper()
	var ballast []rctl.Rule
	for resource := range rctl.Resource(rctl.NumResources) {
		action := "deny"
		if resource.IsIO() {
			action = "throttle"
		} else if !resource.Deniable() || guest.Machine() == "arm64" || slices.Contains(withoutBallast, resource) {
			continue
		}
		ballast = append(ballast, parse(t, "user:49999:%v:%s=1", resource, action))
	}
	return commonRigWith(t, ballast)
}

// bareRig is the same engine with only the hooks that the test's own rules need.
func bareRig(t *testing.T) *rig {
	t.Helper()
	return commonRigWith(t, nil)
}

func commonRigWith(t *testing.T, ballast []rctl.Rule) *rig {
	t.Helper()
	guest.ForbidFaults(t)
	if common == nil {
		common = openRig(t, Options{})
	}
	r := common
	r.ballast = ballast
	r.set(t)
	t.Cleanup(func() {
		r.set(t)
		_, err := r.RemoveProcessRules(func(rctl.Rule) bool { return true })
		guest.Must(t, err)
		snapshot, err := r.Snapshot()
		guest.Must(t, err)
		for kind, count := range snapshot.Failures {
			// The kernel may skip a hook at any time, and the tests show that nothing comes of it.
			if count > reportedFailures[kind] && !strings.HasPrefix(kind, "missed_") {
				t.Errorf("%d failures of kind %s", count-reportedFailures[kind], kind)
			}
		}
		reportedFailures = snapshot.Failures
	})
	return r
}

func TestMain(m *testing.M) {
	// Jails have no memory controller unless a test gives them one, whatever ran before. Under systemd this fails.
	_ = os.WriteFile("/sys/fs/cgroup/cgroup.subtree_control", []byte("-memory"), 0)
	status := m.Run()
	if common != nil {
		common.stop()
	}
	_ = exec.Command("swapoff", swapFile).Run()
	_ = unix.Unmount(diskDir, 0)
	os.Exit(status)
}

func parse(t testing.TB, format string, args ...any) rctl.Rule {
	t.Helper()
	rule, err := rctl.ParseRule(fmt.Sprintf(format, args...), nil)
	guest.Must(t, err)
	return rule
}

// set replaces the rules of users, classes and jails, and adds those of processes.
func (r *rig) set(t testing.TB, rules ...rctl.Rule) {
	t.Helper()
	for _, rule := range rules {
		// A jail made after its rule gets its cgroup's limits a moment later, which TestARuleMayPrecedeItsJail covers.
		if rule.Subject.Kind == rctl.Jail && strings.HasPrefix(rule.Subject.Name, "/tenant") && !strings.HasSuffix(rule.Subject.Name, "*") {
			guest.Must(t, os.MkdirAll(jailDir(rule.Subject.Name), 0o755))
		}
	}
	isProcess := func(rule rctl.Rule) bool { return rule.Subject.Kind == rctl.Process }
	guest.Must(t, r.SetRules(slices.DeleteFunc(slices.Concat(rules, r.ballast), isProcess)))
	for _, rule := range rules {
		if isProcess(rule) {
			guest.Must(t, r.AddProcessRule(rule))
		}
	}
}

// useControllers lets the engine set cgroup controllers until the test ends, unless refuse says no.
func (r *rig) useControllers(t *testing.T, refuse func() error) {
	manager := hierarchy.NewManager(hierarchy.Options{StateDir: guest.Dir(t)})
	use := func(allowed bool) {
		r.planning.Lock()
		defer r.planning.Unlock()
		r.host.SetsCgroups = allowed
	}
	r.ceilings.Store(new(func(cgroup string, ceilings hierarchy.Limits) error {
		if refuse != nil {
			if err := refuse(); err != nil {
				return err
			}
		}
		return manager.SetLimits(cgroup, ceilings)
	}))
	use(true)
	t.Cleanup(func() {
		r.set(t)
		use(false)
	})
}

func (r *rig) told(is func(events.Event) bool) (matches []events.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, match := range r.matches {
		if is(match) {
			matches = append(matches, match)
		}
	}
	return matches
}

// waitMatch waits until the rule, or a clone of it, has been told of for the uid.
func (r *rig) waitMatch(t testing.TB, rule rctl.Rule, uid uint32) (matches []events.Event) {
	t.Helper()
	guest.Eventually(t, func() error {
		matches = r.told(func(m events.Event) bool { return m.RUID == uid && m.Rule.CloneFor(0) == rule.CloneFor(0) })
		if len(matches) == 0 {
			return fmt.Errorf("no match of %v", rule)
		}
		return nil
	})
	return matches
}

// now is Usage without the wait for rates.
func (r *rig) now(t testing.TB, subject rctl.Subject) (used usage.Usage) {
	t.Helper()
	r.CountRunning()
	parts, err := r.accountsOf(subject)
	guest.Must(t, err)
	m, err := r.sampler.Measure(0, nil)
	guest.Must(t, err)
	for _, part := range parts {
		// A class is read from the account that its rules are compared with.
		if entry := m.Accounts[part]; entry != nil {
			for resource, amount := range hook.CountersOf(&entry.Usage)[:rctl.PCPU] {
				used[resource] += float64(amount) / float64(plan.Scale(rctl.Resource(resource)))
			}
		}
	}
	return used
}

func (r *rig) waitUsage(t testing.TB, subject rctl.Subject, want map[rctl.Resource]float64) {
	t.Helper()
	guest.Eventually(t, func() error {
		usage := r.now(t, subject)
		for resource, amount := range want {
			if usage[resource] != amount {
				return fmt.Errorf("%v uses %v %v, want %v", subject, usage[resource], resource, amount)
			}
		}
		return nil
	})
}

func near(what any, got, want, tolerance float64) error {
	if want == 0 || math.Abs(got-want) > tolerance*want {
		return fmt.Errorf("%v is %.6g, want %.6g within %g%%", what, got, want, 100*tolerance)
	}
	return nil
}

// within is for a figure that depends on a moment which the test can only bracket.
func within(what any, got, least, most float64) error {
	if got < least || got > most {
		return fmt.Errorf("%v is %.6g, want %.6g to %.6g", what, got, least, most)
	}
	return nil
}

// keepPassing runs one pass after another until the test ends, so that they race with the hooks.
func (r *rig) keepPassing(t *testing.T) {
	t.Helper()
	var passing sync.WaitGroup
	passing.Go(func() {
		for t.Context().Err() == nil {
			r.failures.Note(hook.FailedBinding, r.kernel.Pass(nil))
		}
	})
	t.Cleanup(passing.Wait)
}
