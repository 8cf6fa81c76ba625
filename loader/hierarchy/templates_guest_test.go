//go:build guest

package hierarchy

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
)

func prepare(t *testing.T, m *Manager, pattern, expanded string, uid uint32) string {
	t.Helper()
	cgroup, _, err := m.Prepare(mountOf(t, "pids"), []string{"pids"}, pattern, expanded, uid)
	guest.Must(t, err)
	return cgroup
}

//guest:quick v2
func TestTemplates(t *testing.T) {
	const config = `template u/%%u { perm { admin { gid = 4002; } } pids { pids.max = %d; } cpu { cpu.shares = 2048; } }
		template u/%%u/%%p { pids { pids.max = 4; } }
		group u/vip { pids { pids.max = 99; } }`
	m := newManager(t, Options{}, fmt.Sprintf(config, 10))
	pids := mountOf(t, "pids")
	if cgroup := prepare(t, m, "u/%u/%p", "u/ann/make", 4001); cgroup != "/u/ann/make" {
		t.Fatal(cgroup)
	}
	_, _, err := m.Prepare(mountOf(t, "cpu"), []string{"cpu"}, "u/%u", "u/bob", 4003)
	guest.Must(t, err)
	prepare(t, m, "u/%u", "u/vip", 4002)
	guest.Must(t, os.Mkdir(pids.Path("u/older"), 0o755))
	prepare(t, m, "u/%u", "u/older", 4004)
	wantValues(t, "u/ann", "pids.max=10")
	wantValues(t, "u/older", "pids.max=10")
	wantValues(t, "u/ann/make", "pids.max=4")
	wantValues(t, "u/bob", byVersion("cpu.shares=2048", "cpu.weight=200"))
	wantValues(t, "u/vip", "pids.max=99")
	if stat, _ := pids.Stat("u/ann", "pids.max"); stat.Gid != 4002 {
		t.Errorf("the group owner is %d", stat.Gid)
	}

	apply(t, NewManager(Options{}), fmt.Sprintf(config, 11))
	wantValues(t, "u/ann", "pids.max=11")
	wantValues(t, "u/vip", "pids.max=99")

	for _, name := range []string{"u/..", "u/a/b", "u/", "u/cgroup.procs"} {
		if cgroup, _, err := m.Prepare(pids, nil, "u/%p", name, 1); err == nil {
			t.Errorf("Prepare(%s) = %s", name, cgroup)
		}
	}

	guest.Must(t, pids.RemoveIfEmpty("/u/older"))
	pid := sleeperIn(t, pids, "/u/ann/make")
	if ds := m.Stop(parse(t, fmt.Sprintf(config, 11))); len(ds) > 0 {
		t.Error(ds)
	}
	guest.WaitInCgroup(t, pid, "pids", "/")
	wantAbsent(t, pids.Path("u"), guest.CgroupDir("cpu", "u"))
}

//guest:quick v2
func TestEmptyTemplateGroupsAreRemoved(t *testing.T) {
	const config = "template j/%P { pids { pids.max = 5; } }"
	earlier := newManager(t, Options{}, config)
	pids := mountOf(t, "pids")
	prepare(t, earlier, "j/%P", "j/1", 1)
	sleeperIn(t, pids, prepare(t, earlier, "j/%P", "j/2", 1))
	guest.Must(t, os.Mkdir(pids.Path("j/3"), 0o755))

	m := newManager(t, Options{}, config)
	m.templates.grace = 60 * time.Millisecond
	run(t, m)
	guest.Eventually(t, func() error {
		if pids.Exists("/j/1") {
			return errors.New("the empty group is still there")
		}
		return nil
	})
	m.reapAll()
	if left := pids.Children("/j"); len(left) != 2 || slices.Contains(left, "/j/1") {
		t.Errorf("left %q; want the busy group and the foreign one", left)
	}
}

//guest:only v1 races
func TestRemovalNeverLosesAPlacement(t *testing.T) {
	m := newManager(t, Options{}, "template j/%P { pids { pids.max = 5; } }")
	m.templates.grace = 0
	pids := mountOf(t, "pids")
	pid := sleeperIn(t, pids, "/")
	var reaper sync.WaitGroup
	done := make(chan struct{})
	reaper.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
				m.reapAll()
			}
		}
	})
	defer reaper.Wait()
	defer close(done)
	for i := 0; i < 40; {
		cgroup := prepare(t, m, "j/%P", fmt.Sprint("j/", i%2), 1)
		switch err := pids.Move(cgroup, pid); {
		case err == nil:
			wantValues(t, cgroup, "pids.max=5\npids.current=1")
			i++
		case !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV):
			t.Fatal(err)
		}
	}
}

func TestOneUserCannotExhaustTemplateGroups(t *testing.T) {
	m := newManager(t, Options{}, "template j/%p { pids { pids.max = 5; } }")
	m.templates.quota, m.templates.grace = templateQuota{perUser: 3, perProcess: 8, total: 100}, time.Hour
	var last string
	for i := range 20 {
		last = prepare(t, m, "j/%p", fmt.Sprint("j/name", i), 4001)
	}
	if groups := mountOf(t, "pids").Children("/j"); last != "/j/corral.overflow-4001" || len(groups) != 4 {
		t.Errorf("the last went to %s, and there are %q", last, groups)
	}
	wantValues(t, last, "pids.max=5")
	if other := prepare(t, m, "j/%p", "j/other", 4002); other != "/j/other" {
		t.Errorf("another user's went to %s", other)
	}
}

func TestNothingOutsideTheRootIsTouched(t *testing.T) {
	pids := mountOf(t, "pids")
	before, _ := pids.Read("/", cgroupfs.SubtreeControlFile)
	m := newManager(t, Options{Root: "private"}, "")
	cgroup, created, err := m.Prepare(pids, pids.Controllers, "u/%u", "u/ann", 1)
	if after, _ := pids.Read("/", cgroupfs.SubtreeControlFile); cgroup != "/private/u/ann" || !created || err != nil || after != before {
		t.Errorf("Prepare = %s, %v, %v; the root went from %q to %q", cgroup, created, err, before, after)
	}
}
