//go:build guest

package accounting

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"corral/accounting/hook"
	"corral/accounting/plan"
	"corral/accounting/ruledb"
	"corral/accounting/usage"
	"corral/bpf/account"
	"corral/internal/guest"
	"corral/internal/pins"
	"corral/rules/rctl"
)

//guest:also newest hybrid
//guest:quick v2
func TestEveryFeatureWorks(t *testing.T) {
	for _, feature := range bareRig(t).Features() {
		if feature.Degraded {
			t.Errorf("%+v", feature)
		}
	}
}

// ipcsColumn sums a column of what ipcs lists for a uid; column 0 counts the rows.
func ipcsColumn(t *testing.T, flag string, uid uint32, column int) (sum float64) {
	for line := range strings.Lines(guest.MustRun(t, "ipcs", flag)) {
		if fields := strings.Fields(line); len(fields) > max(column, 2) && fields[2] == fmt.Sprint(uid) {
			amount, err := strconv.ParseFloat(fields[column], 64)
			if column == 0 {
				amount, err = 1, nil
			}
			guest.Must(t, err)
			sum += amount
		}
	}
	return sum
}

func ptysOf(t *testing.T, uid uint32) (count float64) {
	nodes, err := os.ReadDir("/dev/pts")
	guest.Must(t, err)
	for _, node := range nodes {
		if info, err := node.Info(); err == nil && info.Sys().(*syscall.Stat_t).Uid == uid {
			count++
		}
	}
	return count
}

//guest:also newest
//guest:quick v2
func TestUsageAgreesWithOtherSources(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	useDisk(t)
	setSysctl(t, "kernel/core_pattern", corePattern)
	w := n.start(t)
	w.allowDumps(t)
	for _, load := range []struct {
		step        string
		count, size int64
	}{
		{"dump", 2, mib}, {"spin", 1, 1e6}, {"reserve", 1, 300 * mib}, {"data", 1, 100 * mib}, {"stack", 1, 2 * mib},
		{"touch", 1, 64 * mib}, {"swap", 1, 32 * mib}, {"lock", 1, 3 * mib}, {"thread", 4, 0}, {"open", 200, 0}, {"pty", 3, 0},
		{"queue", 2, 0}, {"send", 6, 100}, {"receive", 1, 0}, {"semaphores", 2, 7}, {"semop", 1, 12}, {"segment", 3, 12345},
	} {
		w.must(t, load.step, load.count, load.size)
	}
	status := w.status(t)
	files, err := w.proc(t).FileDescriptorsLen()
	guest.Must(t, err)
	stat, err := w.proc(t).Stat()
	guest.Must(t, err)
	dumped, _ := coreBytes(t, n.uid)
	exact := map[rctl.Resource]float64{
		rctl.DataSize: float64(status.VmData), rctl.StackSize: float64(status.VmStk), rctl.VMemoryUse: float64(status.VmSize),
		rctl.MemoryLocked: float64(status.VmLck), rctl.MaxProc: 1, rctl.NThr: float64(stat.NumThreads), rctl.OpenFiles: float64(files),
		rctl.PseudoTerminals: ptysOf(t, n.uid), rctl.NSemop: 12,
		rctl.NMsgq: ipcsColumn(t, "-q", n.uid, 0), rctl.MsgqSize: ipcsColumn(t, "-q", n.uid, 4), rctl.MsgqQueued: ipcsColumn(t, "-q", n.uid, 5),
		rctl.NSem: ipcsColumn(t, "-s", n.uid, 4), rctl.NShm: ipcsColumn(t, "-m", n.uid, 0), rctl.ShmSize: ipcsColumn(t, "-m", n.uid, 4),
	}
	age := func() float64 { return (hook.BootTime() - time.Duration(stat.Starttime)*procTick).Seconds() }
	for _, subject := range []rctl.Subject{w.subject(), n.subject(rctl.User), n.subject(rctl.LoginClass), n.subject(rctl.Jail)} {
		youngest := age() - procTick.Seconds()
		usage, err := r.Usage(subject)
		guest.Must(t, err)
		close := map[rctl.Resource]float64{rctl.MemoryUse: float64(status.VmRSS)}
		if subject.Kind == rctl.Process {
			// For the others, what came before the setuid is root's: TestBriefProcessesAreCharged has the sum.
			close[rctl.CPUTime] = stat.CPUTime()
			err = within("its wallclock", usage[rctl.WallClock], youngest, age())
		} else {
			close[rctl.SwapUse], close[rctl.CoreDumpSize] = float64(status.VmSwap), dumped
		}
		for resource, want := range close {
			err = errors.Join(err, near(fmt.Sprint(subject, " ", resource), usage[resource], want, 0.05))
		}
		for resource, want := range exact {
			if subject.Kind != rctl.Process || resource.PerProcess() {
				err = errors.Join(err, near(fmt.Sprint(subject, " ", resource), usage[resource], want, 0))
			}
		}
		guest.Must(t, err)
	}

	// A group's wallclock is the sum of its processes' ages.
	w.must(t, "fork", 2, 0)
	for _, kind := range groupKinds {
		const shortest = 300 * time.Millisecond
		started := time.Now()
		before := r.now(t, n.subject(kind))[rctl.WallClock]
		time.Sleep(shortest)
		aged := r.now(t, n.subject(kind))[rctl.WallClock] - before
		guest.Must(t, within("the growth of wallclock", aged, 3*shortest.Seconds(), 3*time.Since(started).Seconds()))
	}
}

//guest:quick v2
func TestRatesAgreeWithProc(t *testing.T) {
	r := bareRig(t)
	tidy(t)
	useDisk(t)
	for _, load := range []struct {
		step      string
		size      int64
		resources []rctl.Resource
	}{
		{"spin", 1000, []rctl.Resource{rctl.PCPU}},
		{"read", 16 * kib, []rctl.Resource{rctl.ReadBPS, rctl.ReadIOPS}},
		{"write", 16 * kib, []rctl.Resource{rctl.WriteBPS, rctl.WriteIOPS}},
	} {
		n := newTenant()
		w := n.start(t)
		// The load is wholly between two measurements, so the time between them is the only estimate.
		sampler := usage.NewSampler(r.kernel)
		earliest := time.Now()
		_, err := sampler.Measure(0, nil)
		guest.Must(t, err)
		started, before := time.Now(), map[rctl.Resource]float64{}
		for _, resource := range load.resources {
			before[resource] = w.flow(t, resource)
		}
		w.must(t, load.step, 300, load.size)
		time.Sleep(time.Second)
		var process hook.Sample
		shortest := time.Since(started).Seconds()
		m, err := sampler.Measure(time.Hour, func(s *hook.Sample) {
			if int(s.Identity.Pid) == w.pid {
				process = *s
			}
		})
		guest.Must(t, err)
		longest := time.Since(earliest).Seconds()
		jail := plan.SubjectOf(rctl.Jail, r.jails.List().Find(n.jail)[0])
		for _, rates := range []usage.Usage{m.OfProcess(&process), m.Of(plan.SubjectOf(rctl.User, n.uid)), m.Of(jail)} {
			for _, resource := range load.resources {
				used := w.flow(t, resource) - before[resource]
				guest.Must(t, within(resource, rates[resource], 0.95*used/longest, 1.05*used/shortest))
			}
		}
	}
}

//guest:only counted
func TestABusyClassShowsAWholeCPU(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	n.start(t).begin(t, "spin", forever, 1000)
	// A rate is taken since the last query, if that was recent.
	r.now(t, n.subject(rctl.LoginClass))
	time.Sleep(time.Second)
	usage, err := r.Usage(n.subject(rctl.LoginClass))
	guest.Must(t, errors.Join(err, near("its pcpu", usage[rctl.PCPU], 100, 0.25)))
}

func TestBriefProcessesAreCharged(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	useDisk(t)
	w := n.start(t)
	before := r.now(t, n.subject(rctl.User))[rctl.CPUTime] - w.flow(t, rctl.PCPU)/100
	w.must(t, "brief", 200, 8*kib)
	w.kill()
	rusage := w.Command.ProcessState.SysUsage().(*syscall.Rusage)
	want := (w.Command.ProcessState.UserTime() + w.Command.ProcessState.SystemTime()).Seconds() + before
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 0})
	for _, kind := range groupKinds {
		guest.Must(t, near("cputime", r.now(t, n.subject(kind))[rctl.CPUTime], want, 0.05))
	}
	guest.Must(t, near("bytes written", float64(r.inAccount(n.uid).WriteBytes), float64(rusage.Oublock*512), 0.05))
}

func TestUsageFollowsAProcess(t *testing.T) {
	r, from, to := bareRig(t), newTenant(), newTenant()
	tidy(t)
	w := startRoot(t)
	w.enter(t, from.jail+"/inner")
	w.must(t, "thread", 2, 0)
	w.must(t, "lock", 1, mib)
	w.must(t, "segment", 1, mib)
	held := map[rctl.Resource]float64{rctl.MaxProc: 1, rctl.NThr: 3, rctl.OpenFiles: 3, rctl.MemoryLocked: mib}
	r.waitUsage(t, from.subject(rctl.Jail), held)

	w.enter(t, to.jail)
	w.become(t, to.uid)
	for _, kind := range groupKinds {
		r.waitUsage(t, to.subject(kind), held)
		r.waitUsage(t, to.subject(kind), map[rctl.Resource]float64{rctl.NShm: 0})
	}
	w.kill()
	r.waitUsage(t, from.subject(rctl.Jail), map[rctl.Resource]float64{rctl.MaxProc: 0, rctl.NThr: 0, rctl.MemoryLocked: 0, rctl.NShm: 1})
	guest.MustRun(t, "ipcrm", "--all")
	r.waitUsage(t, from.subject(rctl.Jail), map[rctl.Resource]float64{rctl.NShm: 0, rctl.ShmSize: 0})
}

func TestZombiesCountUntilReaped(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	w := n.start(t)
	w.must(t, "fork", 1, 0)
	guest.Must(t, syscall.Kill(w.children(t)[0].pid, syscall.SIGKILL))
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 2, rctl.OpenFiles: 3})
	w.must(t, "release", 1, 0)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.MaxProc: 1})
}

//guest:only races
//guest:soak v1
func TestCountsReturnAfterChurn(t *testing.T) {
	r, n, cramped := bareRig(t), newTenant(), newTenant()
	tidy(t)
	if !guest.IsV1() {
		guest.Write(t, "/sys/fs/cgroup/cgroup.subtree_control", "+pids")
	}
	r.set(t, parse(t, "%v:maxproc:deny=1000", n.subject(rctl.LoginClass)))
	// One worker's forks fail in the pids controller, after the hook has let them through; and
	// so do the threads of another's children.
	workers := map[*worker]int64{}
	for jail, count := range map[string]int64{n.jail: 4500, cramped.jail + "/1": 500, cramped.jail + "/2": 500} {
		w := startRoot(t)
		w.enter(t, jail)
		if workers[w] = count; jail != n.jail {
			if !guest.IsV1() {
				guest.Write(t, jailDir(cramped.jail)+"/cgroup.subtree_control", "+pids")
			}
			guest.Write(t, jailDir(jail)+"/pids.max", filepath.Base(jail))
		}
	}
	for w, count := range workers {
		w.begin(t, "churn", count, int64(n.uid))
	}
	for w := range workers {
		_, _ = w.FinishWithin(t, 5*guest.Deadline)
	}

	for subject, want := range map[rctl.Subject]float64{
		n.subject(rctl.User): 0, n.subject(rctl.LoginClass): 0, n.subject(rctl.Jail): 1, cramped.subject(rctl.Jail): 2,
	} {
		r.waitUsage(t, subject, map[rctl.Resource]float64{rctl.MaxProc: want, rctl.NThr: want, rctl.OpenFiles: 3 * want})
	}
	r.waitConsistent(t)
}

// waitConsistent waits until the maps hold what a pass finds and no more.
func (r *rig) waitConsistent(t *testing.T) {
	t.Helper()
	guest.Eventually(t, func() (err error) {
		m, err := r.sampler.Measure(0, nil)
		guest.Must(t, err)
		host := m.Accounts[plan.SubjectOf(rctl.Jail, plan.RootCgroup)].Usage
		got := []int{
			pins.CountEntries(r.kernel.Inspect().Maps.Processes, &err), int(host.Maxproc),
			pins.CountEntries(r.kernel.Inspect().Maps.Threads, &err), int(host.Nthr), 0,
		}
		for key := range pins.Entries[account.AccountHolderKey, account.AccountObject](r.kernel.Inspect().Maps.Objects, &err) {
			if key.Kind > account.AccountHolderKindHOLDER_PTY {
				got[4]++
			}
		}
		if want := []int{m.Processes, m.Processes, m.Threads, m.Threads, 0}; !slices.Equal(got, want) {
			return fmt.Errorf("processes, their total, threads, their total and reservations are %v, want %v", got, want)
		}
		return err
	})
}

//guest:also race-detector
func TestSnapshotShowsSubjectsAndBudgets(t *testing.T) {
	r, n := bareRig(t), newTenant()
	tidy(t)
	small, large := n.start(t), tenant{n.uid + 1, n.jail}.start(t)
	small.must(t, "fork", 1, 0)
	large.must(t, "thread", 5, 0)
	class := n.subject(rctl.LoginClass)
	shared, each, worst := parse(t, "%v:maxproc:deny=3", class), parse(t, "%v:maxproc:log=9/user", class), parse(t, "jail:%s:nthr:log=9/process", n.jail)
	r.set(t, shared, each, worst)
	small.expect(t, "fork", 0, 0, syscall.EAGAIN)

	departed := tenant{uid: newTenant().uid}.start(t)
	departed.must(t, "spin", 1, 20_000)
	departed.kill()

	snapshot, err := r.Snapshot()
	guest.Must(t, err)
	want := []Limit{
		{shared, []usage.Total{{Subject: class, Usage: 3}}, 1},
		{each, []usage.Total{{Subject: n.subject(rctl.User), Usage: 2}, {Subject: rctl.Subject{Kind: rctl.User, ID: n.uid + 1}, Usage: 1}}, 0},
		{worst, []usage.Total{{Subject: large.subject(), Usage: 6}}, 0},
	}
	if fmt.Sprint(snapshot.Limits) != fmt.Sprint(want) {
		t.Errorf("limits are\n%v, want\n%v", snapshot.Limits, want)
	}
	for subject, want := range map[rctl.Subject]float64{
		n.subject(rctl.User): 2, class: 3, n.subject(rctl.Jail): 3, {Kind: rctl.User, ID: departed.uid}: 0,
	} {
		if !slices.ContainsFunc(snapshot.Subjects, func(s SubjectUsage) bool { return s.Subject == subject && s.Usage[rctl.MaxProc] == want }) {
			t.Errorf("no %v with %v processes", subject, want)
		}
	}

	byHook := func(rule rctl.Rule, subject rctl.Subject, used float64) RuleUsage {
		return RuleUsage{Listed: ruledb.Listed{Rule: rule}, Subject: subject, Usage: used, Amount: rule.Amount, HeldBy: "a hook"}
	}
	applied, err := r.applicable(small.subject())
	guest.Must(t, err)
	if want := []RuleUsage{byHook(shared, class, 3), byHook(each, n.subject(rctl.User), 2), byHook(worst, small.subject(), 1)}; !slices.Equal(applied, want) {
		t.Errorf("the rules of a process are %v, want %v", applied, want)
	}
	applied, err = r.applicable(n.subject(rctl.User))
	guest.Must(t, err)
	if want := []RuleUsage{byHook(shared, class, 3), byHook(each, n.subject(rctl.User), 2)}; !slices.Equal(applied, want) {
		t.Errorf("the rules of a user are %v, want %v", applied, want)
	}
}
