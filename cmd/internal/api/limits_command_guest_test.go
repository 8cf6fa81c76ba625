//go:build guest

package api_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"corral/internal/guest"
)

const (
	joe, ann = 3001, 3002
	staff    = 3100
)

func addAccounts(t *testing.T) {
	guest.AddUser(t, "joe", joe)
	guest.AddUser(t, "ann", ann)
	guest.AddGroup(t, "crew", staff, "joe")
}

// expect runs rctl as a user. A refusal is the start of each line of stderr.
func expect(t *testing.T, uid uint32, args, stdout string, refusals ...string) {
	t.Helper()
	got := guest.Run(t, guest.As(uid, "rctl", strings.Fields(args)...))
	ok := strings.Join(strings.Fields(got.Stdout), " ") == stdout && got.Status == len(refusals) && strings.Count(got.Stderr, "\n") == len(refusals)
	for i, line := range strings.Split(got.Stderr, "\n") {
		ok = ok && (i >= len(refusals) || strings.HasPrefix(line, refusals[i]))
	}
	if !ok {
		t.Errorf("rctl %.200s: got %+v, want %q and %q", args, got, stdout, refusals)
	}
}

func usageKeys(output string) string {
	var keys []string
	for line := range strings.Lines(output) {
		key, _, _ := strings.Cut(line, "=")
		keys = append(keys, key)
	}
	return strings.Join(keys, " ")
}

//guest:shares
//guest:quick v2
func TestV2RctlCommand(t *testing.T) {
	addAccounts(t)
	guest.SharedDaemon(t, guest.Setup{})
	pid := guest.Start(t, guest.As(joe, "sleep", "600"))
	process := fmt.Sprint("process:", pid)
	const crewRule = "loginclass:crew:vmemoryuse:deny=104857600/user"

	guest.Must(t, os.Mkdir("/sys/fs/cgroup/www", 0o755))

	t.Run("the examples of the manual page", func(t *testing.T) {
		expect(t, 0, "-a user:joe:vmemoryuse:deny=1g j:www:maxproc:log=9 "+process+":nthr:deny=5", "")
		expect(t, 0, "-a loginclass:crew:vmemoryuse:deny=100M/user", "")
		expect(t, 0, "", process+":nthr:deny=5 "+crewRule+" user:joe:vmemoryuse:deny=1073741824 jail:www:maxproc:log=9")
		expect(t, 0, "-hn user:joe", "user:3001:vmemoryuse:deny=1024M")
		expect(t, 0, "loginclass: ::maxproc :::sigterm", crewRule+" jail:www:maxproc:log=9")
		expect(t, 0, "-l "+process, process+":nthr:deny=5 "+crewRule+" user:joe:vmemoryuse:deny=1073741824")
		expect(t, 0, "-l -h user:joe user:ann", "loginclass:crew:vmemoryuse:deny=100M/user user:joe:vmemoryuse:deny=1024M")
	})

	t.Run("usage has FreeBSD's keys in its order", func(t *testing.T) {
		const all = "cputime datasize stacksize coredumpsize memoryuse memorylocked maxproc openfiles vmemoryuse pseudoterminals " +
			"swapuse nthr msgqqueued msgqsize nmsgq nsem nsemop nshm shmsize wallclock pcpu readbps writebps readiops writeiops"
		const ofProcess = "cputime datasize stacksize coredumpsize memoryuse memorylocked maxproc openfiles vmemoryuse " +
			"nthr nsemop wallclock pcpu readbps writebps readiops writeiops"
		if got := usageKeys(guest.MustRun(t, "rctl", "-hu", "jail:www", process)); got != all+" "+ofProcess {
			t.Errorf("got %s", got)
		}
		var used []struct{ Usage map[string]uint64 }
		guest.Must(t, json.Unmarshal([]byte(guest.MustRun(t, "corral", "rctl", "-u", "--json", "user:joe")), &used))
		if len(used[0].Usage) != 25 || used[0].Usage["maxproc"] != 1 {
			t.Errorf("got %v", used)
		}
	})

	t.Run("a user reads their own and changes nothing", func(t *testing.T) {
		const refused = "': Operation not permitted"
		// A Go program, such as rctl, reserves more address space than those rules allow.
		guest.MustRun(t, "rctl", "-a", "user:joe:vmemoryuse:deny=90g", "loginclass:crew:vmemoryuse:deny=80g/user")
		expect(t, joe, "-h", process+":nthr:deny=5 loginclass:crew:vmemoryuse:deny=80G/user user:joe:vmemoryuse:deny=90G")
		expect(t, ann, "", "")
		expect(t, ann, "-a u:ann:nthr:log=1", "", "rctl: failed to add rule 'u:ann:nthr:log=1"+refused)
		expect(t, ann, "-r :", "", "rctl: failed to remove rule ':"+refused)
		expect(t, ann, "user:joe", "", "rctl: failed to show rules for 'user:joe"+refused)
		expect(t, ann, "-l "+process, "", "rctl: failed to get limits for '"+process+refused)
		expect(t, ann, "-u user:joe jail:www", "",
			"rctl: failed to show resource consumption for 'user:joe"+refused, "rctl: failed to show resource consumption for 'jail:www"+refused)
		if got := guest.Run(t, guest.As(ann, "rctl", "-u", "user:ann")); !strings.Contains(got.Stdout, "\nmaxproc=1\n") {
			t.Errorf("own usage: %+v", got)
		}
		if got := guest.Run(t, guest.As(ann, "corral", "top")); !strings.Contains(got.Stdout, "user:ann") || strings.Contains(got.Stdout, "joe") {
			t.Errorf("top: %+v", got)
		}
	})

	t.Run("a failed argument does not stop the rest", func(t *testing.T) {
		expect(t, 0, "-a bogus u:joe:vmemoryuse:deny=2g u:joe:cputime:deny=1 p:4194303:nthr:log=1 u:joe:nthrs:log=1", "",
			"rctl: malformed rule 'bogus': missing subject",
			"rctl: failed to add rule 'u:joe:cputime:deny=1': Operation not supported",
			"rctl: failed to add rule 'p:4194303:nthr:log=1': No such process",
			`rctl: failed to add rule 'u:joe:nthrs:log=1': Invalid argument: unknown resource "nthrs"; did you mean "nthr"?`)
		expect(t, 0, "user:", "user:joe:vmemoryuse:deny=2147483648")
		expect(t, 0, "-u user:", "", "rctl: failed to show resource consumption for 'user:': Invalid argument")
		expect(t, 0, "-a -r :", "", "rctl: at most one of -a, -l, -r, or -u may be specified")
		expect(t, 0, "-a", "", "usage: rctl ")
		expect(t, 0, "-r : :", "", "rctl: failed to remove rule ':': No such process")
		expect(t, 0, "", "")
	})

	t.Run("very many rules at once", func(t *testing.T) {
		args := []string{"-a"}
		for uid := range 3000 {
			args = append(args, fmt.Sprintf("user:%d:maxproc:log=100", 50000+uid))
		}
		guest.MustRun(t, "rctl", args...)
		if got := strings.Count(guest.MustRun(t, "rctl", "-n"), "\n"); got != 3000 {
			t.Errorf("%d rules", got)
		}
	})

	t.Run("no daemon", func(t *testing.T) {
		t.Setenv("CORRAL_STATE_DIR", "/nonexistent")
		expect(t, 0, "-a u:1:nthr:log=1 u:2:nthr:log=1", "", "rctl: the daemon is not running")
		for _, command := range []string{"top", "events"} {
			if got := guest.Run(t, exec.Command("corral", command)); got.Status != 1 || !strings.HasPrefix(got.Stderr, "corral: the daemon is not running") {
				t.Errorf("%s: %+v", command, got)
			}
		}
	})
}
