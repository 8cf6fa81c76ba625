//go:build guest

package daemon_test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"corral/cmd/internal/api"
	"corral/internal/guest"
)

func expectText(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

//guest:shares
//guest:also race-detector
//guest:quick v2
func TestV2OperatorsCanSeeWhy(t *testing.T) {
	const rules = "bob pids bobs\nalice:other pids other\nalice:make pids builds/%u inherit\nalice pids rest\n"
	r := sharedRig(t, guest.Setup{Rules: rules, Limits: "user:alice:maxproc:deny=10"})
	family := guest.StartActor(t, guest.As(alice, r.program("make"), "child", "exec", r.program("cc")))
	first, second := family.Ready(), family.Ready()
	parent, child := min(first, second), max(first, second)
	editor := r.run(alice, r.program("an editor\nrule forged"))
	r.expectPids(editor, "/rest")
	corral := func(args ...string) string { return guest.MustRun(t, "corral", args...) }

	t.Run("a live process", func(t *testing.T) {
		putIn(t, editor, "/astray")
		text := corral("explain", strconv.Itoa(editor))
		expectText(t, text, `"an editor\nrule forged"`, "cgrules.conf:4: alice pids /rest", "cgrules.conf:1: uid 2001 is not bob",
			"cgrules.conf:3: the program is not make", "unified: in /astray, but should be in /rest", "maxproc:deny=10", "uses 3 of 10")
		if strings.Contains(text, "\nrule forged") {
			t.Errorf("a name forged a line:\n%s", text)
		}
		expectText(t, corral("explain", strconv.Itoa(child)), fmt.Sprint("inherited from process ", parent), "in /builds/alice, as the rule says")
		expectText(t, corral("explain", "2"), "it is a kernel thread")
	})
	t.Run("an imagined process", func(t *testing.T) {
		var report api.Report
		guest.Must(t, json.Unmarshal([]byte(corral("explain", "--json", "--user", "alice", "--exe", "/opt/make")), &report))
		if report.Rule.At != r.RulesPath+":3" || len(report.Earlier) != 2 || report.Placements[0].Wanted != "/builds/alice" {
			t.Errorf("%+v", report)
		}
	})
	t.Run("new files", func(t *testing.T) {
		proposed := guest.Write(t, filepath.Join(r.dir, "new.conf"), "alice:make pids elsewhere inherit\nalice pids astray")
		var preview api.Preview
		guest.Must(t, json.Unmarshal([]byte(corral("explain", "--json", "--rules", proposed)), &preview))
		if len(preview.Moves) != 2 || preview.Moves[0].PID != parent || preview.Moves[1].PID != child || preview.Moves[1].Placements[0].Wanted != "/elsewhere" {
			t.Errorf("%+v", preview)
		}
		expectText(t, corral("explain", "--rules", proposed), "/builds/alice  /elsewhere", "would be moved: 2.")
	})
	t.Run("users see their own", func(t *testing.T) {
		expectText(t, guest.Run(t, guest.As(alice, "corral", "explain", strconv.Itoa(editor))).Stdout, "cgrules.conf:4")
		if result := guest.Run(t, guest.As(bob, "corral", "explain", strconv.Itoa(editor))); result.Status != 1 || result.Stdout != "" {
			t.Errorf("%+v", result)
		}
	})
	t.Run("the bpftool page", func(t *testing.T) {
		// The page's commands are for this rule and this user, at the default pins.
		var output string
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(guest.Read(t, guest.Source("docs/bpftool.md")), -1) {
			output += guest.MustRun(t, "bash", "-eo", "pipefail", "-c", strings.ReplaceAll(block[1], "/sys/fs/bpf/corral", r.PinDir))
		}
		expectText(t, strings.Join(strings.Fields(output), " "), `"text": "alice:make pids /builds/%u inherit"`, `"line": 3`, `"hits": 1 `, `"maxproc": 3`, "on_fork")

		maps, err := filepath.Glob(r.PinDir + "/*/maps/*")
		guest.Must(t, err)
		listing := guest.MustRun(t, "sh", append([]string{"-c", `for m; do bpftool -j map show pinned "$m"; done`, "sh"}, maps...)...)
		for line := range strings.Lines(listing) {
			if !strings.Contains(line, `"btf_id"`) && !strings.Contains(line, `"ringbuf"`) && !strings.Contains(line, `_of_maps"`) {
				t.Errorf("no BTF: %s", line)
			}
		}
	})
}

func TestV1EachLackGetsOneSentence(t *testing.T) {
	t.Setenv("CORRAL_STATE_DIR", guest.Dir(t))
	without := func(unmount string) *exec.Cmd {
		return exec.Command("unshare", "--mount", "sh", "-c", unmount+"; exec corral run --web.listen-address ''")
	}
	for _, c := range []struct {
		command *exec.Cmd
		want    string
	}{
		{exec.Command("corral", "status"), "the daemon is not running"},
		{exec.Command("corral", "reload"), "the daemon is not running"},
		{exec.Command("corral", "events"), "the daemon is not running"},
		{exec.Command("corral", "top"), "the daemon is not running"},
		{exec.Command("rctl", "-u", "user:root"), "the daemon is not running"},
		{guest.As(alice, "corral", "run"), "needs root"},
		{guest.As(alice, "corral", "demo"), "needs root"},
		{guest.As(alice, "corral", "unload"), "needs root"},
		{without("umount /sys/fs/bpf"), "mount -t bpf"},
		{without("mount -t tmpfs none /sys/kernel/btf"), "no BTF"},
		{exec.Command("unshare", "--pid", "--fork", "--mount-proc", "corral", "run"), "PID namespace"},
	} {
		if result := guest.Run(t, c.command); result.Status == 0 || strings.Count(result.Stderr, "\n") != 1 || !strings.Contains(result.Stderr, c.want) {
			t.Errorf("%s: %+v, want one line with %q", c.command, result, c.want)
		}
	}
}

//guest:shares
func TestV2MetricsFollowAUsersNewName(t *testing.T) {
	r := sharedRig(t, guest.Setup{Limits: "user:2003:maxproc:log=100"})
	r.run(carol, "actor")
	for _, name := range []string{"pat", "joe"} {
		guest.AddUser(t, name, carol)
		r.WaitMetric(1, "corral_rule_usage", fmt.Sprintf("name=%q", name))
	}
}
