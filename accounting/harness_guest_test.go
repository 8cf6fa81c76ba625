//go:build guest

package accounting

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/internal/accounts"
	"corral/internal/guest"
	"corral/loader/hierarchy"
	"corral/rules/rctl"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	diskDir  = "/run/accounting-disk"
	diskFile = diskDir + "/data"
	swapFile = diskDir + "/swap"
	forever  = -1
)

// rig is a running engine and what it has told.
type rig struct {
	*Engine
	stop    func()
	ballast []rctl.Rule

	mu      sync.Mutex
	matches []Match
}

// directory is an account database in which the user N is in the group "gN" alone, and also in
// the group of the even uid before an odd one.
type directory struct{}

// stalls has a channel for each uid and group name whose lookup waits until that is closed.
var stalls sync.Map

func stall(key any) {
	if gate, stalled := stalls.Load(key); stalled {
		<-gate.(chan struct{})
	}
}

func (directory) GroupID(name string) (uint32, error) {
	stall(name)
	gid, err := strconv.ParseUint(strings.TrimPrefix(name, "g"), 10, 32)
	if err != nil {
		return 0, accounts.ErrUnknown
	}
	return uint32(gid), nil
}

func (directory) GroupsOf(uid uint32) ([]uint32, error) {
	stall(uid)
	return []uint32{uid, uid &^ 1}, nil
}

func openRig(t testing.TB, options Options) *rig {
	t.Helper()
	r := &rig{}
	options.OnMatch = func(match Match) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.matches = append(r.matches, match)
	}
	options.Groups = directory{}
	if options.Log == nil {
		options.Log = slog.New(slog.NewTextHandler(os.Stdout, nil))
	}
	var err error
	r.Engine, err = Open(options)
	guest.Must(t, err)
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

var common *rig

// commonRig is the engine that tests share, since loading one is slow. Its rules end with the test.
// Rules on an unused uid keep every hook attached meanwhile: attaching is slow too.
func commonRig(t *testing.T) *rig {
	t.Helper()
	var ballast []rctl.Rule
	for resource := range rctl.Resource(rctl.NumResources) {
		action := "deny"
		if resource.IsIO() {
			action = "throttle"
		} else if !resource.Deniable() {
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
			if count > 0 {
				t.Errorf("%d failures of kind %s", count, kind)
			}
		}
	})
	return r
}

func TestMain(m *testing.M) {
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
		// A jail made after its rule is bound a moment later, which TestARuleMayPrecedeItsJail covers.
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

func (r *rig) told(is func(Match) bool) (matches []Match) {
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
func (r *rig) waitMatch(t testing.TB, rule rctl.Rule, uid uint32) (matches []Match) {
	t.Helper()
	guest.Eventually(t, func() error {
		matches = r.told(func(m Match) bool { return m.RUID == uid && cloneFor(m.Rule, 0) == cloneFor(rule, 0) })
		if len(matches) == 0 {
			return fmt.Errorf("no match of %v", rule)
		}
		return nil
	})
	return matches
}

// now is Usage without the wait for rates.
func (r *rig) now(t testing.TB, subject rctl.Subject) (usage Usage) {
	t.Helper()
	holders, err := r.holdersOf(subject)
	guest.Must(t, err)
	r.Engine.mu.Lock()
	defer r.Engine.mu.Unlock()
	m, err := r.measure(0, nil)
	guest.Must(t, err)
	for _, holder := range holders {
		// A class is read from the account that its rules are compared with.
		if entry := m.accounts[holder]; entry != nil {
			for resource, amount := range countersOf(&entry.Usage)[:rctl.PCPU] {
				usage[resource] += float64(amount) / float64(scale(rctl.Resource(resource)))
			}
		}
	}
	return usage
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

// tenant is an even uid that nothing else uses, with a class and a jail of its own. The odd uid
// after it is in the class too.
type tenant struct {
	uid  uint32
	jail string
}

var lastUID atomic.Uint32

func newTenant() tenant {
	uid := 50000 + lastUID.Add(2)
	return tenant{uid: uid, jail: fmt.Sprintf("/tenant%d", uid)}
}

func (n tenant) subject(kind rctl.Kind) rctl.Subject {
	return map[rctl.Kind]rctl.Subject{
		rctl.User:       {Kind: kind, ID: n.uid},
		rctl.LoginClass: {Kind: kind, Name: fmt.Sprint("g", n.uid)},
		rctl.Jail:       {Kind: kind, Name: n.jail},
	}[kind]
}

var groupKinds = []rctl.Kind{rctl.User, rctl.LoginClass, rctl.Jail}

// worker is testdata/programs/consume.c.
type worker struct {
	pid     int
	uid     uint32
	command *exec.Cmd
	input   io.Writer
	output  *os.File
	answers *bufio.Reader
}

// start starts a worker as root, moves it into the jail, and has it take the uid.
func (n tenant) start(t testing.TB) *worker {
	t.Helper()
	w := startRoot(t)
	if n.jail != "" {
		w.enter(t, n.jail)
	}
	w.become(t, n.uid)
	return w
}

func startRoot(t testing.TB) *worker {
	t.Helper()
	w := &worker{command: exec.Command("consume", diskFile)}
	if _, err := os.Stat(diskFile); err == nil {
		w.command.Dir = diskDir
	}
	w.command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	var err error
	w.input, err = w.command.StdinPipe()
	guest.Must(t, err)
	output, err := w.command.StdoutPipe()
	guest.Must(t, err)
	w.output, w.answers = output.(*os.File), bufio.NewReader(output)
	guest.Must(t, w.command.Start())
	w.pid = w.command.Process.Pid
	t.Cleanup(w.kill)
	w.must(t, "spin", 0, 0)
	return w
}

func (w *worker) kill() {
	if w.command.ProcessState == nil {
		_ = unix.Kill(-w.pid, unix.SIGKILL)
		_ = w.command.Wait()
	}
}

func (w *worker) become(t testing.TB, uid uint32) {
	t.Helper()
	w.must(t, "setuid", 1, int64(uid))
	w.uid = uid
}

func jailDir(jail string) string { return guest.CgroupDir("pids", jail) }

// jailSetting returns the first word of a limit's file. Without its controller there is no limit.
func jailSetting(jail, file string) string {
	text, err := os.ReadFile(filepath.Join(jailDir(jail), file))
	if err != nil {
		return "max"
	}
	return strings.Fields(string(text))[0]
}

func (w *worker) enter(t testing.TB, jail string) {
	t.Helper()
	guest.Must(t, os.MkdirAll(jailDir(jail), 0o755))
	guest.Write(t, filepath.Join(jailDir(jail), "cgroup.procs"), strconv.Itoa(w.pid))
}

func (w *worker) subject() rctl.Subject { return rctl.Subject{Kind: rctl.Process, ID: uint32(w.pid)} }

func (w *worker) begin(t testing.TB, step string, count, size int64) {
	t.Helper()
	_, err := fmt.Fprintln(w.input, step, count, size)
	guest.Must(t, err)
}

func (w *worker) finish(t testing.TB) (done int64, errno syscall.Errno) {
	t.Helper()
	guest.Must(t, w.output.SetReadDeadline(time.Now().Add(guest.Deadline)))
	if _, err := fmt.Fscanln(w.answers, &done, &errno); err != nil {
		t.Fatalf("worker %d: %v", w.pid, err)
	}
	return done, errno
}

func (w *worker) do(t testing.TB, step string, count, size int64) (int64, syscall.Errno) {
	t.Helper()
	w.begin(t, step, count, size)
	return w.finish(t)
}

// expect takes a step until it fails, and checks how often it worked.
func (w *worker) expect(t testing.TB, step string, size, want int64, refusal syscall.Errno) {
	t.Helper()
	if done, errno := w.do(t, step, want+2, size); done != want || errno != refusal {
		t.Fatalf("%s worked %d times and ended with %q, want %d and %q", step, done, errno, want, refusal)
	}
}

func (w *worker) must(t testing.TB, step string, count, size int64) {
	t.Helper()
	if done, errno := w.do(t, step, count, size); done != count {
		t.Fatalf("%s worked %d times of %d: %v", step, done, count, errno)
	}
}

func (w *worker) signals(t testing.TB) int64 {
	t.Helper()
	count, _ := w.do(t, "signals", 0, 0)
	return count
}

func (w *worker) waitSignals(t testing.TB, want int64) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := w.signals(t); got != want {
			return fmt.Errorf("%d signals, want %d", got, want)
		}
		return nil
	})
}

func (w *worker) proc(t testing.TB) procfs.Proc {
	t.Helper()
	process, err := procfs.NewProc(w.pid)
	guest.Must(t, err)
	return process
}

func (w *worker) status(t testing.TB) procfs.ProcStatus {
	t.Helper()
	status, err := w.proc(t).NewStatus()
	guest.Must(t, err)
	return status
}

// flow returns the running total behind a rate, from /proc and in the unit of the rate.
func (w *worker) flow(t testing.TB, resource rctl.Resource) float64 {
	t.Helper()
	if resource == rctl.PCPU {
		schedstat, err := w.proc(t).Schedstat()
		guest.Must(t, err)
		return float64(schedstat.RunningNanoseconds) / 1e7
	}
	counts, err := w.proc(t).IO()
	guest.Must(t, err)
	return float64(map[rctl.Resource]uint64{
		rctl.ReadBPS: counts.ReadBytes, rctl.WriteBPS: counts.WriteBytes, rctl.ReadIOPS: counts.SyscR, rctl.WriteIOPS: counts.SyscW,
	}[resource])
}

func (w *worker) rlimit(t testing.TB, number int) unix.Rlimit {
	t.Helper()
	var limit unix.Rlimit
	guest.Must(t, unix.Prlimit(w.pid, number, nil, &limit))
	return limit
}

func (w *worker) waitRlimit(t testing.TB, number int, want unix.Rlimit) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := w.rlimit(t, number); got != want {
			return fmt.Errorf("rlimit %d of %d is %+v, want %+v", number, w.pid, got, want)
		}
		return nil
	})
}

func (w *worker) children(t testing.TB) (children []*worker) {
	t.Helper()
	for pid := range strings.FieldsSeq(guest.Read(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", w.pid))) {
		child := &worker{uid: w.uid}
		child.pid, _ = strconv.Atoi(pid)
		children = append(children, child)
	}
	return children
}

func (w *worker) isInLeaf() bool {
	cgroups, _ := hierarchy.CgroupsOf(w.pid)
	return strings.Contains(cgroups[0], "corral.pause")
}

// waitPaused waits until the worker is in a leaf and has stopped using the CPU.
func (w *worker) waitPaused(t testing.TB) {
	t.Helper()
	guest.Eventually(t, func() error {
		wchan, _ := w.proc(t).Wchan()
		if !w.isInLeaf() || wchan != "do_freezer_trap" && wchan != "get_signal" {
			return fmt.Errorf("process %d is not paused, but in %q", w.pid, wchan)
		}
		return nil
	})
}

// waitRunning waits until a worker that spins for good is outside any leaf, and using the CPU.
func (w *worker) waitRunning(t testing.TB) {
	t.Helper()
	before := w.flow(t, rctl.PCPU)
	guest.Eventually(t, func() error {
		if w.isInLeaf() || w.flow(t, rctl.PCPU) == before {
			return fmt.Errorf("process %d is still paused", w.pid)
		}
		return nil
	})
}

// tidy removes, when the test ends, the cgroups and SysV objects that it made.
func tidy(t *testing.T) {
	guest.RemoveNewCgroups(t)
	t.Cleanup(func() { guest.MustRun(t, "ipcrm", "--all") })
}

// useDisk gives later workers a real filesystem, and the machine some swap.
func useDisk(t *testing.T) {
	t.Helper()
	if _, err := os.Stat(diskFile); err != nil {
		guest.MustRun(t, "sh", "-ec", `mke2fs -qF -t ext4 -b 4096 -O ^has_journal /dev/vda; mkdir -p $0; mount /dev/vda $0; chmod 777 $0
			dd if=/dev/zero of=$1 bs=1M count=8 conv=fsync status=none; fallocate -l 256M $2; chmod 600 $2; mkswap -q $2`, diskDir, diskFile, swapFile)
	}
	guest.MustRun(t, "swapon", swapFile)
	t.Cleanup(func() { guest.MustRun(t, "swapoff", swapFile) })
}

// setSysctl changes a kernel setting until the test ends.
func setSysctl(t *testing.T, name, value string) {
	path := "/proc/sys/" + name
	old := guest.Read(t, path)
	guest.Write(t, path, value)
	t.Cleanup(func() { guest.Write(t, path, old) })
}

// allowDumps has the worker's children dump into files that coreBytes finds.
func (w *worker) allowDumps(t testing.TB) {
	t.Helper()
	guest.Must(t, unix.Prlimit(w.pid, unix.RLIMIT_CORE, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}, nil))
}

const corePattern = diskDir + "/core.%u.%p"

// coreBytes returns the sizes of a user's dumps, and the part of that which is not holes.
func coreBytes(t testing.TB, uid uint32) (size, written float64) {
	t.Helper()
	paths, err := filepath.Glob(fmt.Sprintf("%s/core.%d.*", diskDir, uid))
	guest.Must(t, err)
	for _, path := range paths {
		var stat unix.Stat_t
		guest.Must(t, unix.Stat(path, &stat))
		size, written = size+float64(stat.Size), written+float64(stat.Blocks*512)
	}
	return size, written
}
