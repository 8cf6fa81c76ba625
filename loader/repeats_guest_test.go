//go:build guest

package loader

import (
	"os"
	"strconv"
	"testing"

	"corral/internal/guest"
)

// Execs that need no move are counted, and one that differs in any way is still placed.
//
//guest:also hybrid
func TestAnAnswerIsRepeatedOnlyToTheSameExec(t *testing.T) {
	h := openHarness(t, Options{})
	dir := guest.Dir(t)
	guest.Must(t, os.Mkdir(dir+"/other", 0o755))
	usual, alike := guest.CopyActor(t, dir+"/a-long-name"), guest.CopyActor(t, dir+"/b-long-name")
	byName, byPath := guest.CopyActor(t, dir+"/twin"), guest.CopyActor(t, dir+"/other/twin")
	guest.AddGroup(t, "crew", 7000)
	h.install(t, "@crew:a-long-name pids crew\n5000:a-long-name pids usual\n5001:a-long-name pids neighbour\n"+
		"5000:b-long-name pids alike\n5000:"+byPath+" pids by-path\n5000:twin pids usual\n6000 pids nobody")
	run := func(uid uint32, from, program, want string) {
		t.Helper()
		actor := guest.StartActor(t, guest.As(uid, "actor", "say", "await-input", "exec", program))
		guest.Write(t, guest.CgroupDir("pids", from)+"/cgroup.procs", strconv.Itoa(actor.Ready()))
		actor.Resume()
		guest.WaitInCgroup(t, actor.Ready(), "pids", want)
		actor.Kill()
	}
	run(5000, "/", usual, "/usual")
	for _, differing := range []func(){
		func() { run(5000, "/", usual, "/usual") },
		func() { run(5000, "/usual", alike, "/alike") },
		func() { run(5000, "/usual", byPath, "/by-path") },
		func() { run(5001, "/usual", usual, "/neighbour") },
		func() {
			h.kernel.TeachMembership(h.kernel.Plan(), 5000, []uint32{7000}, nil)
			run(5000, "/usual", usual, "/crew")
		},
	} {
		before, hits := h.stats(t).Execs["in_place"], h.hitsByRule(t)["rules:2"]
		for range 2 {
			run(5000, "/usual", usual, "/usual")
			run(5000, "/usual", byName, "/usual")
		}
		inPlace, matched := h.stats(t).Execs["in_place"]-before, h.hitsByRule(t)["rules:2"]-hits
		if inPlace < 3 || matched != 2 {
			t.Errorf("of four execs in place, %d were counted so, and %d as their rule's", inPlace, matched)
		}
		differing()
	}
}
