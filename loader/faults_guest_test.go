//go:build guest

package loader

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"corral/internal/guest"
	"corral/internal/nss"
	"corral/internal/pins"
	"corral/loader/matcher"
	"corral/rules"
	"corral/rules/source"
)

func startAs(t *testing.T, uid uint32) int {
	return guest.StartActor(t, guest.As(uid, "actor")).Ready()
}

func (h harness) stats(t *testing.T) Stats {
	stats, err := h.Stats()
	guest.Must(t, err)
	return stats
}

func TestV1FullMaps(t *testing.T) {
	h := openHarness(t, Options{mapSizes: map[string]uint32{"pending": 8, "processes": 24, "members": 4, "destinations": 4, "names": 4}})

	t.Run("every survivor is placed", func(t *testing.T) {
		h.install(t, "@5000-5999 pids by-group/%G\n@9 pids never")
		stalled := make(chan struct{})
		h.mover.Do(func() { <-stalled })
		var pids []int
		for i := range uint32(40) {
			pids = append(pids, startAs(t, 5000+i))
		}
		close(stalled)
		for i, pid := range pids {
			guest.WaitInCgroup(t, pid, "pids", fmt.Sprint("/by-group/", 5000+i))
		}
		if stats := h.stats(t); stats.Lost["map_full"] == 0 || stats.Scans == 0 {
			t.Errorf("%+v", stats)
		}
	})
	t.Run("rules that do not fit leave the old ones", func(t *testing.T) {
		h.install(t, "6000:actor pids old")
		var ds source.Diagnostics
		tooMany := rules.Parse([]source.File{{Text: "*:a pids new\n*:b pids new\n*:c pids new\n*:d pids new\n6000 pids new"}}, &ds)
		err := h.Install(tooMany.Bind(nss.NewHost(h.options.Accounts), &ds), h.tree.Mounts(), &ds)
		if err == nil || !strings.Contains(err.Error(), "names: it is full") {
			t.Errorf("got %v", err)
		}
		guest.WaitInCgroup(t, startAs(t, 6000), "pids", "/old")
		h.install(t, "6000:actor pids new\n*:a pids new")
		guest.WaitInCgroup(t, startAs(t, 6000), "pids", "/new")
	})
}

func TestV2TakingOverThePins(t *testing.T) {
	const rule = "5000:first pids placed"
	first := guest.CopyActor(t, guest.Dir(t)+"/first")
	actor, _ := exec.LookPath("actor")
	// Only a decision made at the time can place this process: by a scan it runs another program.
	start := func() int { return guest.StartActor(t, guest.As(5000, first, "exec", actor)).Ready() }

	old := openHarness(t, Options{})
	old.install(t, rule)
	sticky := startAs(t, 5001)
	guest.Must(t, old.Stick(sticky, StickySelf))
	old.stop()
	pids := []int{start()}

	next := openHarness(t, Options{mapSizes: map[string]uint32{"id_ranges": 1000}})
	pids = append(pids, start())
	next.install(t, rule+"\n5001 pids placed")
	pids = append(pids, start())
	guest.Must(t, next.Scan(t.Context()))
	for _, pid := range pids {
		guest.WaitInCgroup(t, pid, "pids", "/placed")
	}
	guest.WaitInCgroup(t, sticky, "pids", "/")
	if hits := next.hitsByRule(t)["rules:1"]; hits != 3 {
		t.Errorf("three execs were counted as %d", hits)
	}
	if rebuilt := next.kernel.RebuiltMaps(); !slices.Equal(rebuilt, []string{"id_ranges"}) {
		t.Errorf("rebuilt %q", rebuilt)
	}

	// Maps grow: first under a daemon, and then out of those that it has left.
	many := rule
	for _, count := range []int{1500, 3000} {
		for i := strings.Count(many, "\n"); i < count; i++ {
			many += fmt.Sprintf("\n%d:program%[1]d pids many", 6000+i)
		}
		if count > 1500 {
			next.stop()
			next = openHarness(t, Options{})
		}
		next.install(t, many+"\n5002:actor pids last")
		guest.WaitInCgroup(t, startAs(t, 5002), "pids", "/last")
		pinned, err := ebpf.LoadPinnedMap(next.options.PinDir+"/classify/maps/rules", nil)
		guest.Must(t, err)
		keys, err := pins.Keys[[16]byte](pinned)
		if guest.Must(t, errors.Join(err, pinned.Close())); len(keys) != count+2 {
			t.Errorf("the pinned map has %d rules, want %d", len(keys), count+2)
		}
		if hits := next.hitsByRule(t)["rules:1"]; hits != 3 {
			t.Errorf("three execs were counted as %d", hits)
		}
	}
	if links := guest.MustRun(t, "ls", next.options.PinDir+"/classify/links"); links != "on_credentials\non_exec_start\non_exit\non_first_wakeup\non_fork\non_move\non_new_memory\non_setgid\n" {
		t.Errorf("the links are:\n%s", links)
	}
}

func TestUIDChangesAreFollowedWithoutFentry(t *testing.T) {
	h := openHarness(t, Options{withoutFentry: errors.New("refused")})
	h.install(t, "5000:actor pids by-uid\n@5001 pids by-gid")
	for cgroup, words := range map[string][]string{
		"/by-uid": {"seteuid", "5000", "daemonize"}, "/by-gid": {"setegid", "5001"},
	} {
		guest.WaitInCgroup(t, guest.StartActor(t, exec.Command("actor", words...)).Ready(), "pids", cgroup)
	}
	if f := h.Features()[1]; !f.Degraded || !strings.Contains(f.Detail, "proc connector") {
		t.Errorf("%+v", f)
	}
}

// The change of uid leaves a match open, and the exec comes while the daemon has it finished.
//
//guest:only v1 races
func TestFirstExecsOfManyUsers(t *testing.T) {
	h := openHarness(t, Options{})
	second := guest.CopyActor(t, guest.Dir(t)+"/second")
	h.install(t, "@9 pids never\n7000-7999:second pids second\n7000-7999 pids first")
	for uid := 7000; uid < 7150; uid++ {
		actor := guest.StartActor(t, exec.Command("actor", "seteuid", fmt.Sprint(uid), "exec", second))
		pid := actor.Ready()
		guest.WaitForMoves(t, h.options.PinDir)
		if cgroup, err := guest.CgroupOf(pid, "pids"); cgroup != "/second" {
			t.Fatalf("uid %d is in %s (%v)", uid, cgroup, err)
		}
		actor.Kill()
	}
}

func TestV2AScanFindsTheOrphanOfAProcessThatEndsDuringIt(t *testing.T) {
	h := openHarness(t, Options{})
	since := matcher.Now()
	actor := guest.StartActor(t, guest.As(5000, "actor", "say", "await-input", "daemonize"))
	actor.Ready()
	h.install(t, "5000:actor pids found")
	newborn, err := h.listBorn(since)
	guest.Must(t, err)

	actor.Resume()
	orphan := actor.Ready()
	guest.Eventually(t, func() error {
		if running, err := matcher.Inspect(orphan); err != nil || running.Parent != 1 {
			return fmt.Errorf("it is no orphan yet: %+v, %w", running, err)
		}
		return nil
	})
	_, err = h.match(t.Context(), newborn, since, matcher.ScanRequest{})
	guest.Must(t, err)
	guest.WaitInCgroup(t, orphan, "pids", "/found")
}
