//go:build guest

package accounting

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/loader/hierarchy"
	"corral/rules/rctl"
)

func TestV2AMissingFunctionCostsOnlyItsRules(t *testing.T) {
	tidy(t)
	useDisk(t)
	setSysctl(t, "kernel/core_pattern", corePattern)
	r := ownRig(t, Options{hidden: []string{
		"do_msgsnd", "do_msgrcv", "elf_core_dump", "alloc_fd", "do_dup2", "filp_flush", "shm_destroy", "do_mlock",
	}})
	degraded := map[string]string{}
	for _, f := range r.Features() {
		if f.Degraded {
			degraded[f.Name] = f.Detail
		}
	}
	want := map[string]string{
		"object_accounting": "this kernel has no shm_destroy to attach to: refused are nshm, shmsize",
		"deny_hooks": "this kernel has no alloc_fd to attach to; this kernel has no do_dup2 to attach to; this kernel has no do_mlock to attach to: " +
			"refused are memorylocked:deny (but for deny per process); a duplicated descriptor is counted at the next open or close",
	}
	if fmt.Sprint(degraded) != fmt.Sprint(want) {
		t.Errorf("degraded are\n%q, want\n%q", degraded, want)
	}
	if err := r.Check(parse(t, "user:1:nshm:log=1")); err == nil || !strings.Contains(err.Error(), "no shm_destroy") {
		t.Errorf("a rule on segments: %v", err)
	}

	n := newTenant()
	w, other := n.start(t), n.start(t)
	w.allowDumps(t)
	dumps := parse(t, "user:%d:coredumpsize:log=1m", n.uid)
	r.set(t, dumps, parse(t, "user:%d:openfiles:deny=12", n.uid), parse(t, "user:%d:msgqqueued:deny=2", n.uid), parse(t, "user:%d:nsem:deny=2", n.uid))
	w.must(t, "dump", 1, 2*mib)
	r.waitMatch(t, dumps, n.uid)
	w.expect(t, "send", 10, 2, unix.EAGAIN)
	w.expect(t, "semaphores", 1, 2, unix.ENOSPC)
	w.expect(t, "open", 0, 6, unix.EMFILE)
	w.must(t, "release", 1, 0)
	other.expect(t, "socket", 0, 6, unix.EMFILE)
	// A scan still finds them.
	w.must(t, "segment", 1, mib)
	r.waitUsage(t, n.subject(rctl.User), map[rctl.Resource]float64{rctl.NShm: 1})
}

//guest:also newest
func TestMessagesLeaveTheCountHoweverTheyGo(t *testing.T) {
	r, n := commonRig(t), newTenant()
	tidy(t)
	w, other := n.start(t), n.start(t)
	r.set(t, parse(t, "user:%d:msgqqueued:deny=3", n.uid), parse(t, "user:%d:msgqsize:deny=100", n.uid))
	// Received, handed to a waiting receiver, and refused for its size.
	w.must(t, "send", 2, 10)
	w.must(t, "receive", 2, 0)
	w.must(t, "handover", 1, 10)
	w.expect(t, "send", 101, 0, unix.EAGAIN)
	other.expect(t, "send", 10, 3, unix.EAGAIN)
}

// On arm64 the kernel really has no fmod_ret.
//
//guest:also arm64
func TestPidsMaxHoldsJailsWhereNoHookCan(t *testing.T) {
	tidy(t)
	tree := hierarchy.NewManager(hierarchy.Options{})
	options := Options{SetLimits: tree.SetLimits, hidden: []string{"security_task_alloc", "task_alloc"}}
	cause := "task_alloc to attach to"
	if guest.Machine() == "arm64" {
		options.hidden, cause = nil, "this kernel cannot attach BPF programs to its functions"
	}
	r, processes, threads := ownRig(t, options), newTenant(), newTenant()
	forker, threader, bystander := processes.start(t), threads.start(t), newTenant().start(t)
	r.set(t, parse(t, "jail:%s:maxproc:deny=5", processes.jail), parse(t, "jail:%s:nthr:deny=4", threads.jail))
	threader.expect(t, "thread", 0, 3, unix.EAGAIN)
	bystander.must(t, "fork", 10, 0)

	// Threads take no process's room.
	for count := range 10 {
		forker.must(t, "thread", 1, 0)
		guest.Eventually(t, func() error {
			if got, want := jailSetting(processes.jail, "pids.max"), fmt.Sprint(5+count+1); got != want {
				return fmt.Errorf("pids.max is %s, want %s", got, want)
			}
			return nil
		})
	}
	forker.expect(t, "fork", 0, 4, unix.EAGAIN)

	for rule, obstacle := range map[string]string{
		"user:1:maxproc:deny=5": "only for a jail's own total", "jail:x:nthr:deny=5/process": "only for a jail's own total",
		"jail:0:nthr:deny=5": "holds init",
	} {
		if err := r.Check(parse(t, "%s", rule)); err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), obstacle) {
			t.Errorf("%s: %v", rule, err)
		}
	}
	if f := r.feature("deny_hooks"); !f.Degraded || !strings.Contains(f.Detail, "pids.max upholds") {
		t.Errorf("%+v", f)
	}
	r.set(t)
	forker.must(t, "fork", 10, 0)
	threader.must(t, "thread", 10, 0)
}
