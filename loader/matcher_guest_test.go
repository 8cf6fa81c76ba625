//go:build guest

package loader

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"corral/internal/guest"
	"corral/loader/mover"
	"corral/rules"
)

// world is the programs, accounts and cgroups that random rules and processes are made of.
type world struct {
	dir string
	// executables has the binary behind each path that can be started.
	executables map[string]string
	paths       []string
}

var (
	worldIDs     = []uint32{4000, 4001, 4002, 4003, 4007, 4008, 70000}
	worldGroups  = map[uint32][]uint32{4000: {4000, 4100}, 4001: {4001, 4100, 4101}, 4002: {4002}}
	worldCgroups = []string{"/", "/in", "/in/deep", "/inner"}
)

func newWorld(t *testing.T) world {
	for id := range worldGroups {
		guest.AddUser(t, fmt.Sprint("u", id), id)
	}
	guest.AddGroup(t, "red", 4100, "u4000", "u4001")
	guest.AddGroup(t, "blue", 4101, "u4001")
	for _, cgroup := range worldCgroups {
		guest.Must(t, os.MkdirAll(guest.CgroupDir("pids", cgroup), 0o755))
	}
	w := world{dir: guest.Dir(t), executables: map[string]string{}}
	add := func(name, executable string) {
		w.paths = append(w.paths, filepath.Join(w.dir, name))
		w.executables[filepath.Join(w.dir, name)] = filepath.Join(w.dir, executable)
	}
	for _, name := range []string{"a/tool", "a/toolbox", "a/b/tool", "ab/a-name-over-fifteen-bytes", "a/" + strings.Repeat("long", 60)} {
		guest.CopyActor(t, filepath.Join(w.dir, name))
		add(name, name)
	}
	guest.Must(t, os.Symlink("../a/tool", w.dir+"/ab/link"))
	add("ab/link", "a/tool")
	guest.Must(t, os.Symlink("a/b", w.dir+"/linked"))
	add("linked/tool", "a/b/tool")
	guest.Must(t, os.WriteFile(w.dir+"/a/script", []byte("#!"+w.dir+"/a/toolbox --\n"), 0o755))
	add("a/script", "a/toolbox")
	return w
}

func (w world) drawRule(t *rapid.T, number int) string {
	id := rapid.Map(rapid.SampledFrom(append([]uint32{4100, 4101}, worldIDs...)), func(id uint32) int { return int(id) })
	var who string
	switch first, last := id.Draw(t, "first"), id.Draw(t, "last"); rapid.IntRange(0, 6).Draw(t, "who") {
	case 0:
		who = "*"
	case 1:
		who = rapid.SampledFrom([]string{"u4000", "u4001", "absent", "@red", "@blue", "@u4002"}).Draw(t, "name")
	case 2, 3:
		who = rapid.SampledFrom([]string{"", "@"}).Draw(t, "kind") + strconv.Itoa(first)
	default:
		who = rapid.SampledFrom([]string{"", "@"}).Draw(t, "kind") + fmt.Sprintf("%d-%d", min(first, last), max(first, last))
	}
	program := rapid.SampledFrom(w.paths).Draw(t, "program")
	if rapid.Bool().Draw(t, "base name") || len(program) > rules.MaxProgramBytes {
		program = filepath.Base(program)
	}
	switch kind := rapid.IntRange(0, 3).Draw(t, "match"); {
	case kind == 0 && who != "*":
	case kind == 1:
		// Short of the directory, a prefix would take in the guest's own processes.
		who += ":" + program[:rapid.IntRange(min(len(program), strings.Count(program[:1], "/")*len(w.dir)+3), len(program)).Draw(t, "length")] + "*"
	default:
		who += ":" + program
	}
	if rapid.IntRange(0, 2).Draw(t, "ignore") == 0 {
		return who + " * " + rapid.SampledFrom([]string{"*", "in", "in/", "in/deep"}).Draw(t, "filter") + " " +
			rapid.SampledFrom([]string{"ignore", "ignore_rt"}).Draw(t, "option")
	}
	return fmt.Sprintf("%s cpu out/%d", who, number)
}

// drawProcess returns a command, the cgroup to start it in, and how the reference sees it.
func (w world) drawProcess(t *rapid.T) (*exec.Cmd, string, rules.Process) {
	path, cgroup := rapid.SampledFrom(w.paths).Draw(t, "path"), rapid.SampledFrom(worldCgroups).Draw(t, "cgroup")
	p := rules.Process{
		UID: rapid.SampledFrom(worldIDs).Draw(t, "uid"), GID: rapid.SampledFrom(append([]uint32{4101}, worldIDs...)).Draw(t, "gid"),
		Executable: w.executables[path], RealTime: rapid.Bool().Draw(t, "real-time"), Cgroups: []string{cgroup},
	}
	p.Groups = worldGroups[p.UID]
	relative := strings.TrimPrefix(path, w.dir+"/")
	given := rapid.SampledFrom([]string{path, "../" + relative, "./b/..//../" + relative, w.dir + "/ab/../" + relative}).Draw(t, "spelling")
	p.StartedAs = rules.StartedPath(w.dir+"/a", given)

	words := []string{"setegid", fmt.Sprint(p.GID), "seteuid", fmt.Sprint(p.UID), "say", "await-input", "exec", given}
	if p.RealTime {
		words = append([]string{"real-time"}, words...)
	}
	command := exec.Command("actor", words...)
	command.Dir, command.SysProcAttr = w.dir+"/a", &syscall.SysProcAttr{}
	return command, cgroup, p
}

// The kernel's choice shows in the rule's hit count, for an exec, and in the move, for a scan.
//
//guest:soak arm64 v2
func TestKernelAgreesWithTheReferenceMatcher(t *testing.T) {
	guest.Must(t, flag.Set("rapid.seed", "20261220"))
	guest.Must(t, flag.Set("rapid.checks", "30"))
	guest.Must(t, flag.Set("rapid.nofailfile", "true"))
	// The connector would report an actor's change of ids at any time, and add a hit.
	h := openHarness(t, Options{Warm: mover.WarmAlways, withoutConnector: true})
	w := newWorld(t)
	matched, tried := 0, 0

	rapid.Check(t, func(rt *rapid.T) {
		lines := make([]string, rapid.IntRange(1, 25).Draw(rt, "rules"))
		for i := range lines {
			lines[i] = w.drawRule(rt, i+1)
		}
		bound := h.install(rt, strings.Join(lines, "\n"))
		for range 8 {
			command, cgroup, p := w.drawProcess(rt)
			actor := guest.StartActor(t, command)
			defer actor.Kill()
			putBack := func() {
				guest.WaitForMoves(t, h.options.PinDir)
				guest.Write(t, guest.CgroupDir("cpu", "cgroup.procs"), strconv.Itoa(actor.PID))
				guest.Write(t, guest.CgroupDir("pids", cgroup+"/cgroup.procs"), strconv.Itoa(actor.PID))
			}
			actor.Ready()
			putBack()
			before := h.hitsByRule(t)
			actor.Resume()
			actor.Ready()
			guest.WaitForMoves(t, h.options.PinDir)

			want, wantHit, wantCgroup := bound.Match(p), "", onV1("/", cgroup)
			if tried++; want != nil {
				matched++
				if wantHit = want.FileLine(); !want.Ignore {
					wantCgroup = fmt.Sprint("/out/", want.Line)
				}
			}
			hit := ""
			for rule, count := range h.hitsByRule(t) {
				if count != before[rule] {
					hit += rule
				}
			}
			afterExec, _ := guest.CgroupOf(actor.PID, "cpu")
			putBack()
			_, err := h.matchChangedIDs(uint32(actor.PID))
			guest.WaitForMoves(t, h.options.PinDir)
			afterScan, _ := guest.CgroupOf(actor.PID, "cpu")
			if hit != wantHit || afterExec != wantCgroup || afterScan != wantCgroup || err != nil {
				rt.Fatalf("%+v: the kernel hit %q and chose %s, then %s in a scan (%v); the reference says %q and %s\n%s",
					p, hit, afterExec, afterScan, err, wantHit, wantCgroup, strings.Join(lines, "\n"))
			}
			actor.Kill()
		}
	})
	if matched < tried/4 || matched == tried {
		t.Errorf("%d of %d processes matched a rule: the inputs do not test both outcomes", matched, tried)
	}

	t.Run("past many rules whose conditions fail", func(t *testing.T) {
		for _, failing := range []int{11, 12, 13, 24, 25, 64} {
			var text strings.Builder
			for i := range failing {
				fmt.Fprintf(&text, "4000 * elsewhere%d/ ignore\n", i)
			}
			h.install(t, fmt.Sprintf("%s4000 cpu out/past%d", &text, failing))
			actor := guest.StartActor(t, guest.As(4000, "actor"))
			guest.WaitInCgroup(t, actor.PID, "cpu", fmt.Sprint("/out/past", failing))
			actor.Kill()
		}
	})
}

func (h harness) hitsByRule(t *testing.T) map[string]uint64 {
	hits, _, err := h.Hits(rules.MaxRules)
	guest.Must(t, err)
	byRule := map[string]uint64{}
	for _, rule := range hits {
		byRule[rule.Rule] = rule.Hits
	}
	return byRule
}

func onV1(v1, v2 string) string {
	if guest.IsV1() {
		return v1
	}
	return v2
}
