//go:build guest

package accounting

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"corral/accounting/hook"
	"corral/internal/guest"
	"corral/rules/rctl"
)

// load is a way to use a resource in equal steps, of which an amount allows four.
type load struct {
	resource rctl.Resource
	step     string
	size     int64
	// idle is what a process uses before any step. For sizes, slack covers it instead.
	idle, slack int64
	refusal     syscall.Errno
}

const allowed = 4

var loads = []load{
	{rctl.DataSize, "data", 16 * mib, 0, 8 * mib, unix.ENOMEM},
	{rctl.DataSize, "brk", 16 * mib, 0, 8 * mib, unix.ENOMEM},
	{rctl.DataSize, "protect", 16 * mib, 0, 8 * mib, unix.ENOMEM},
	{rctl.StackSize, "stack", mib, 0, mib / 2, unix.EFAULT},
	{rctl.MemoryUse, "touch", 6 * mib, 0, 3 * mib, 0},
	{rctl.MemoryLocked, "lock", mib, 0, 0, unix.ENOMEM},
	{rctl.MaxProc, "fork", 1, 1, 0, unix.EAGAIN},
	{rctl.OpenFiles, "open", 1, 3, 0, unix.EMFILE},
	{rctl.OpenFiles, "socket", 1, 3, 0, unix.EMFILE},
	{rctl.OpenFiles, "pipe", 2, 3, 0, unix.EMFILE},
	{rctl.OpenFiles, "dupfd", 1, 3, 0, unix.EMFILE},
	{rctl.VMemoryUse, "reserve", 16 * mib, 0, 8 * mib, unix.ENOMEM},
	{rctl.VMemoryUse, "remap", 16 * mib, 0, 8 * mib, unix.ENOMEM},
	{rctl.VMemoryUse, "attach", 16 * mib, 0, 8 * mib, unix.ENOMEM},
	{rctl.PseudoTerminals, "pty", 1, 0, 0, unix.EAGAIN},
	{rctl.SwapUse, "swap", 4 * mib, 0, 2 * mib, unix.ENOMEM},
	{rctl.NThr, "thread", 1, 1, 0, unix.EAGAIN},
	{rctl.MsgqQueued, "send", 1, 0, 0, unix.EAGAIN},
	{rctl.MsgqSize, "send", 100, 0, 0, unix.EAGAIN},
	{rctl.NMsgq, "queue", 1, 0, 0, unix.ENOSPC},
	{rctl.NSem, "semaphores", 3, 0, 0, unix.ENOSPC},
	{rctl.NSemop, "semop", 3, 0, 0, unix.E2BIG},
	{rctl.NShm, "segment", 1, 0, 0, unix.ENOSPC},
	{rctl.ShmSize, "segment", mib, 0, 0, unix.ENOMEM},
}

// row is one subject under rules on one resource. A group has two processes that share the amount:
// the partner takes a step first, and the offender has the rest.
type row struct {
	load
	kind              rctl.Kind
	offender, partner *worker
	rules             []rctl.Rule
}

func (row *row) name() string { return fmt.Sprintf("%v/%s/%v", row.resource, row.step, row.kind) }

// prepareRows starts the workers of every load and subject, and returns their rules.
func prepareRows(t *testing.T, loads []load, actions ...string) (rows []*row, rules []rctl.Rule) {
	for _, load := range loads {
		for _, kind := range append(groupKinds, rctl.Process) {
			if kind == rctl.Process && (!load.resource.PerProcess() || load.resource == rctl.MaxProc) {
				continue
			}
			n, row := newTenant(), &row{load: load, kind: kind}
			subject := n.subject(kind)
			if kind != rctl.Jail {
				n.jail = ""
			}
			row.offender = n.start(t)
			amount := allowed*load.size + load.slack + load.idle
			switch {
			case kind == rctl.Process:
				subject = row.offender.subject()
			case load.resource != rctl.NSemop:
				if kind != rctl.User {
					n.uid++
				}
				row.partner = n.start(t)
				amount += load.size + load.idle
			}
			for _, action := range actions {
				row.rules = append(row.rules, parse(t, "%v:%v:%s=%d", subject, load.resource, action, amount))
			}
			rows, rules = append(rows, row), append(rules, row.rules...)
		}
	}
	return rows, rules
}

func runRows(t *testing.T, rows []*row, check func(*testing.T, *row)) {
	for _, row := range rows {
		t.Run(row.name(), func(t *testing.T) {
			if row.partner != nil {
				row.partner.must(t, row.step, 1, row.size)
			}
			check(t, row)
			// The bystander is a user and a process that no rule names.
			if row.kind == rctl.User {
				bystander := tenant{uid: newTenant().uid}.start(t)
				bystander.must(t, row.step, allowed+3, row.size)
				if bystander.signals(t) != 0 {
					t.Error("a bystander was signalled")
				}
			}
			row.offender.kill()
			if row.partner != nil {
				row.partner.kill()
			}
		})
	}
}

//guest:also newest
//guest:quick v2
//guest:soak hybrid preempt race-detector
func TestDenyFailsTheCall(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	useDisk(t)
	// TestMemoryDenyBoundsMemory has memoryuse.
	rows, rules := prepareRows(t, slices.DeleteFunc(slices.Clone(loads), func(l load) bool { return l.refusal == 0 }), "deny")
	r.set(t, rules...)
	runRows(t, rows, func(t *testing.T, row *row) {
		want := int64(allowed)
		switch {
		case row.step == "swap":
			// A shared total is known only once the daemon has looked.
			row.offender.must(t, row.step, allowed+1, row.size)
			guest.Eventually(t, func() error {
				if _, errno := row.offender.do(t, "data", 1, 4*kib); errno != row.refusal {
					return fmt.Errorf("a request ended with: %w", errno)
				}
				return nil
			})
			want = 0
		case row.step == "protect" && row.kind != rctl.Process:
			// This is refused only once the amount is passed.
			want++
		case row.step == "lock":
			row.offender.waitRlimit(t, unix.RLIMIT_MEMLOCK, unix.Rlimit{Cur: allowed * mib, Max: allowed * mib})
		}
		row.offender.expect(t, row.step, row.size, want, row.refusal)
		if (row.step == "brk" || row.step == "protect") && row.kind == rctl.Process {
			// The rlimit refuses these unseen.
			return
		}
		if match := r.waitMatch(t, row.rules[0], row.offender.uid)[0]; match.PID != row.offender.pid || match.Command != "consume" || match.Count == 0 {
			t.Errorf("the denial was told as %+v", match)
		}
	})
}

func TestDenyHoldsAgainstForkAndPrivilege(t *testing.T) {
	r, files, locks := commonRig(t), newTenant(), newTenant()
	tidy(t)
	r.set(t, parse(t, "user:%d:openfiles:deny=10", files.uid), parse(t, "jail:%s:memorylocked:deny=12m", locks.jail))
	// Each child starts with three descriptors.
	files.start(t).expect(t, "fork", 0, 2, unix.EAGAIN)

	root := startRoot(t)
	root.enter(t, locks.jail)
	guest.Must(t, unix.Prlimit(root.pid, unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: mib, Max: mib}, nil))
	root.expect(t, "lock", 4*mib, 3, unix.ENOMEM)
}

// The daemon works out what is left while the process is between its own amount and the totals.
//
//guest:only races newest
func TestAProcessesOwnLocksLeaveItsRlimitAlone(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	partner, locker := n.start(t), n.start(t)
	r.set(t, parse(t, "jail:%s:memorylocked:deny=5m", n.jail))
	partner.must(t, "lock", 1, mib)
	locker.waitRlimit(t, unix.RLIMIT_MEMLOCK, unix.Rlimit{Cur: 4 * mib, Max: 4 * mib})
	locker.must(t, "data", 1, mib)
	locker.must(t, "relock", 10000, 4*mib)
}

//guest:only v1
//guest:soak hybrid preempt newest races
func TestCrossingsAreSignalledAndToldOnce(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	useDisk(t)
	rows, rules := prepareRows(t, slices.CompactFunc(slices.Clone(loads), func(a, b load) bool { return a.resource == b.resource }), "sigusr1", "log", "devctl")
	r.set(t, rules...)
	r.keepPassing(t)
	runRows(t, rows, func(t *testing.T, row *row) {
		w := row.offender
		w.must(t, row.step, allowed, row.size)
		if w.signals(t) != 0 {
			t.Error("signalled within the amount")
		}
		// Each child that is one too many is an offender of its own.
		steps := int64(2)
		if row.resource == rctl.MaxProc {
			steps = 1
		}
		w.must(t, row.step, steps, row.size)
		for _, rule := range row.rules {
			matches := r.waitMatch(t, rule, w.uid)
			offender := w
			if row.resource == rctl.MaxProc {
				offender = w.children(t)[allowed]
			}
			if len(matches) != 1 || matches[0].PID != offender.pid || matches[0].Usage <= float64(rule.Amount) {
				t.Errorf("%v was told as %+v", rule, matches)
			}
		}
		w.waitSignals(t, 1)
		r.failures.Note(hook.FailedBinding, r.kernel.Pass(nil))
		if row.partner != nil && row.partner.signals(t) != 0 {
			t.Error("the partner was signalled")
		}
	})
}

func TestAChangeOfOtherRulesTellsNothingAgain(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w, latecomer := n.start(t), newTenant().start(t)
	rule, other := parse(t, "user:%d:maxproc:log=3", n.uid), parse(t, "user:%d:nthr:log=0", latecomer.uid)
	r.set(t, rule)
	w.must(t, "fork", 3, 0)
	r.set(t, rule, parse(t, "user:%d:nthr:log=100", n.uid))
	r.set(t, rule)
	r.set(t, rule, other)
	// Matches are told in order.
	r.waitMatch(t, other, latecomer.uid)
	if matches := r.waitMatch(t, rule, n.uid); len(matches) != 1 {
		t.Errorf("one crossing was told as %+v", matches)
	}
}

// flowLoads are those that go on for good, with amounts well below what an emulator reaches.
var flowLoads = []struct {
	resource rctl.Resource
	step     string
	size     int64
	amount   uint64
	holding  string
}{
	{rctl.PCPU, "spin", 1000, 5, "deny"},
	{rctl.ReadBPS, "read", 16 * kib, 256 * kib, "throttle"},
	{rctl.WriteBPS, "write", 16 * kib, 256 * kib, "throttle"},
	{rctl.ReadIOPS, "read", 4 * kib, 20, "throttle"},
	{rctl.WriteIOPS, "write", 64 * kib, 20, "throttle"},
}

//guest:quick v2
func TestThrottlePausesOnlyItsSubjectUntilTheRuleGoes(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	useDisk(t)
	w, bystander := n.start(t), newTenant().start(t)
	r.set(t, parse(t, "user:%d:writebps:throttle=16k", n.uid))
	w.begin(t, "write", forever, 64*kib)
	w.waitPaused(t)
	if bystander.must(t, "write", 20, 64*kib); bystander.isInLeaf() {
		t.Error("a bystander was paused")
	}
	r.set(t)
	w.waitRunning(t)
}

// startSubject starts a worker that is the only process of a subject of that kind.
func startSubject(t *testing.T, kind rctl.Kind) (*worker, rctl.Subject) {
	n := newTenant()
	w := n.start(t)
	if kind == rctl.Process {
		return w, w.subject()
	}
	return w, n.subject(kind)
}

//guest:also newest arm64 race-detector
//guest:quick v2
func TestTimesAndRatesAreSignalledAndTold(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	useDisk(t)
	type timeRow struct {
		worker *worker
		step   string
		size   int64
		rules  []rctl.Rule
	}
	var rows []timeRow
	var rules []rctl.Rule
	add := func(resource rctl.Resource, amount uint64, step string, size int64) {
		for _, kind := range append(groupKinds, rctl.Process) {
			w, subject := startSubject(t, kind)
			row := timeRow{worker: w, step: step, size: size}
			for _, action := range []string{"log", "devctl", "sigterm"} {
				row.rules = append(row.rules, parse(t, "%v:%v:%s=%d", subject, resource, action, amount))
			}
			// Each rule has its own meter, and the process must outlive the other two crossings.
			if resource.IsRate() {
				row.rules[2].Amount *= 2
			}
			rows, rules = append(rows, row), append(rules, row.rules...)
		}
	}
	add(rctl.CPUTime, 1, "spin", 1000)
	for _, flow := range flowLoads {
		add(flow.resource, flow.amount, flow.step, flow.size)
	}
	add(rctl.WallClock, 2, "", 0)
	bystander := newTenant().start(t)
	r.set(t, rules...)

	for _, row := range rows {
		if row.step != "" {
			row.worker.begin(t, row.step, forever, row.size)
		}
	}
	for _, row := range rows {
		for _, rule := range row.rules {
			if match := r.waitMatch(t, rule, row.worker.uid)[0]; match.Usage <= float64(rule.Amount) {
				t.Errorf("told within the amount: %+v", match)
			}
		}
		row.worker.waitKilled(t, unix.SIGTERM)
	}
	for _, flow := range flowLoads {
		bystander.must(t, flow.step, 100, flow.size)
	}
}

func (w *worker) waitKilled(t *testing.T, signal syscall.Signal) {
	t.Helper()
	if w.WaitEnd().Signal() != signal {
		t.Errorf("process %d ended with %v, want %v", w.pid, w.Command.ProcessState, signal)
	}
}

//guest:also newest
//guest:quick v2
func TestCoreDumpsAreBoundedAndTold(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	useDisk(t)
	setSysctl(t, "kernel/core_pattern", corePattern)
	const amount = 3 * mib
	var rules []rctl.Rule
	workers := map[*worker][]rctl.Rule{}
	for _, kind := range append(groupKinds, rctl.Process) {
		w, subject := startSubject(t, kind)
		w.allowDumps(t)
		workers[w] = []rctl.Rule{
			parse(t, "%v:coredumpsize:deny=%d", subject, amount), parse(t, "%v:coredumpsize:log=1m", subject), parse(t, "%v:coredumpsize:devctl=1m", subject),
		}
		rules = append(rules, workers[w]...)
	}
	r.set(t, rules...)
	for w, rules := range workers {
		left := uint64(amount)
		if rules[0].Per != rctl.Process {
			w.must(t, "dump", 1, mib)
			size, _ := coreBytes(t, w.uid)
			left -= uint64(size)
		}
		w.waitRlimit(t, unix.RLIMIT_CORE, unix.Rlimit{Cur: left, Max: left})
		w.must(t, "dump", 1, 8*mib)
		if _, written := coreBytes(t, w.uid); written > amount+16*kib || written < amount/2 {
			t.Errorf("%v left %v bytes of dumps", rules[0], written)
		}
		for _, rule := range rules {
			r.waitMatch(t, rule, w.uid)
		}
	}
	bystander := newTenant().start(t)
	bystander.allowDumps(t)
	bystander.must(t, "dump", 1, 8*mib)
	if _, written := coreBytes(t, bystander.uid); written < 8*mib {
		t.Errorf("a bystander's dump has %v bytes", written)
	}
}

func TestASecondCrossingSignalsAgain(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w := n.start(t)
	r.set(t, parse(t, "user:%d:vmemoryuse:sigusr1=64m", n.uid))
	for crossings := range int64(3) {
		w.must(t, "reserve", 3, 64*mib)
		w.waitSignals(t, crossings+1)
		w.must(t, "release", 1, 0)
	}
}

//guest:quick v2
func TestEverySubjectWithEveryPer(t *testing.T) {
	r := commonRig(t)
	tidy(t)
	// Beside the offender's one thread, its user has 2 more, its class 4 more and its jail 8 more.
	inUse := map[rctl.Kind]int64{rctl.Process: 1, rctl.User: 3, rctl.LoginClass: 7, rctl.Jail: 9}
	const amount = 12
	offenders := map[rctl.Rule]*worker{}
	var rules []rctl.Rule
	for kind := range inUse {
		for per := range inUse {
			n := newTenant()
			w := n.start(t)
			tenant{uid: n.uid}.start(t).must(t, "thread", 1, 0)
			tenant{uid: n.uid + 1}.start(t).must(t, "thread", 3, 0)
			tenant{newTenant().uid, n.jail}.start(t).must(t, "thread", 7, 0)
			subject := n.subject(kind)
			if kind == rctl.Process {
				subject = w.subject()
			}
			rule := parse(t, "%v:nthr:deny=%d/%v", subject, amount, per)
			// A class exists by being named in some rule.
			offenders[rule], rules = w, append(rules, rule, parse(t, "%v:maxproc:log=1000", n.subject(rctl.LoginClass)))
		}
	}
	r.set(t, rules...)
	for rule, w := range offenders {
		t.Run(fmt.Sprintf("%v/%v", rule.Subject.Kind, rule.Per), func(t *testing.T) {
			w.expect(t, "thread", 0, amount-inUse[rule.Per], unix.EAGAIN)
			applied, err := r.applicable(w.subject())
			guest.Must(t, err)
			if !slices.ContainsFunc(applied, func(a RuleUsage) bool { return a.Rule == rule && a.Subject.Kind == rule.Per && a.Usage == amount }) {
				t.Errorf("the rules that apply are %v", applied)
			}
		})
	}
}
