//go:build guest

package api_test

import (
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"corral/internal/guest"
)

// wantProcesses checks how many processes a user can have.
func wantProcesses(t *testing.T, uid uint32, want int) {
	t.Helper()
	t.Run(fmt.Sprint("uid ", uid), func(t *testing.T) {
		// As a subtest, so that they are gone afterwards.
		t.Cleanup(func() {
			waitOutput(t, `(?m)^maxproc=0$`, "rctl", "-u", fmt.Sprint("user:", uid))
		})
		command := guest.As(uid, "fork-until-refused")
		output, err := command.StdoutPipe()
		guest.Must(t, err)
		guest.Start(t, command)
		var count int
		if _, err = fmt.Fscan(output, &count); count != want {
			t.Errorf("%d processes (%v), want %d", count, err, want)
		}
	})
}

func waitOutput(t *testing.T, pattern, name string, args ...string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := guest.Run(t, exec.Command(name, args...)); !regexp.MustCompile(pattern).MatchString(got.Stdout) {
			return fmt.Errorf("%s %q: no %q in %+v", name, args, pattern, got)
		}
		return nil
	})
}

func wantWarning(t *testing.T, args, want string) {
	t.Helper()
	if got := guest.Run(t, exec.Command("rctl", strings.Fields(args)...)); got.Status != 0 || !strings.Contains(got.Stderr, want) {
		t.Errorf("rctl %s: %+v; want the warning %q", args, got, want)
	}
}

//guest:only v1
//guest:quick v1
func TestRulesThatSitesAskFor(t *testing.T) {
	addAccounts(t)
	const system, stranger = 900, 5000
	d := guest.StartDaemon(t, guest.Setup{Limits: "loginclass:1000-60000:maxproc:deny=5/user\nuser:900:maxproc:deny=9", Flags: []string{"--tell-users"}})
	run := func(name string, test func(t *testing.T)) {
		t.Run(name, test)
		guest.Run(t, exec.Command("rctl", "-r", ":"))
		guest.MustRun(t, "corral", "reload")
	}

	run("a range needs no account, and no daemon", func(t *testing.T) {
		wantProcesses(t, system, 9)
		guest.Must(t, syscall.Kill(d.PID(), syscall.SIGSTOP))
		got := guest.Run(t, guest.As(stranger, "sh", "-c", "for i in 1 2 3 4 5; do sleep 1 >&- 2>&- & echo $i; done"))
		guest.Must(t, syscall.Kill(d.PID(), syscall.SIGCONT))
		if got.Stdout != "1\n2\n3\n4\n" {
			t.Errorf("a user who was never seen: %+v", got)
		}
		guest.Start(t, guest.As(ann, "sleep", "600"))
		guest.Start(t, guest.As(system, "sleep", "600"))
		waitOutput(t, `\nmaxproc=1\n(?s:.*)\nmaxproc=2\n`, "rctl", "-u", "loginclass:1000-60000", "loginclass:900-4000")
	})

	run("exempt", func(t *testing.T) {
		wantWarning(t, "-a user:ann:maxproc:deny=12", "loginclass:1000-60000:maxproc:deny=5/user is tighter, and still covers user:3002; user:3002:maxproc:exempt lifts it")
		wantWarning(t, "-a loginclass:crew:maxproc:deny=8/user", "loginclass:crew:maxproc:exempt lifts it")
		wantProcesses(t, ann, 5)
		expect(t, 0, "-a user:ann:maxproc:exempt loginclass:crew:maxproc:exempt", "")
		expect(t, 0, "-l user:ann user:joe", "user:ann:maxproc:exempt user:ann:maxproc:deny=12 loginclass:crew:maxproc:exempt loginclass:crew:maxproc:deny=8/user")
		wantProcesses(t, ann, 12)
		wantProcesses(t, joe, 8)
		wantProcesses(t, stranger, 5)
		if strings.Contains(d.Scrape(), "exempt") {
			t.Error("an exemption is exported as a limit")
		}
		expect(t, 0, "-r :::exempt", "")
		wantProcesses(t, joe, 5)
	})

	run("advice", func(t *testing.T) {
		wantWarning(t, "-a user:3999:memoryuse:deny=4096", "too small to run anything")
		wantWarning(t, "-a loginclass:default:nsem:deny=9999/user", "covers system accounts")
		wantWarning(t, "-u jail:absent", "the jail 'absent' does not exist")
		guest.Start(t, guest.As(joe, "sleep", "600"))
		expect(t, 0, "-a user:joe:wallclock:log=9999/process", "")
		waitOutput(t, `process:\d+ \(joe, sleep\) +wallclock`, "corral", "top")
		waitOutput(t, `limits +5\n`, "corral", "status")
	})

	run("denials are logged and told for each user", func(t *testing.T) {
		const patient, storming = 5001, 5002
		_, blocked := guest.OpenTerminal(t, patient)
		guest.Must(t, unix.IoctlSetInt(int(blocked.Fd()), unix.TCXONC, unix.TCOOFF))
		shown, bystanders := guest.WatchTerminal(t, patient), guest.WatchTerminal(t, stranger+9)
		expect(t, 0, "-a loginclass:5001-5002:maxproc:deny=1/user", "")
		const forks = `$0 = "\e[2J\nx"; fork for 1..$ARGV[0]`
		guest.Start(t, guest.As(storming, "perl", "-e", "fork while 1"))
		guest.Run(t, guest.As(patient, "perl", "-e", forks, "30"))
		shown.Await(t, `corral [\d:]+: "\\x1b\[2J\\nx" \(pid \d+\) was refused: maxproc is at 2, and the limit for you is 1, with no end set`)
		guest.Eventually(t, func() error {
			total := 0
			for _, line := range regexp.MustCompile(`denied pid \d+ .*, user 5001, .* count=(\d+)`).FindAllStringSubmatch(d.Log(), -1) {
				count, _ := strconv.Atoi(line[1])
				total += count
			}
			if total != 30 {
				return fmt.Errorf("%d of 30 denials are logged", total)
			}
			return nil
		})
		guest.Run(t, guest.As(patient, "perl", "-e", forks, "1"))
		// One who had no terminal is told at the next.
		guest.WatchTerminal(t, storming).Await(t, `perl \(pid \d+\) was refused`)
		if strings.Count(shown.String(), "corral") != 1 || bystanders.String() != "" {
			t.Errorf("the user saw %q, and a bystander %q", shown, bystanders)
		}
	})

	run("a refusal is told though a pause was asked for just before", func(t *testing.T) {
		const hog = 5005
		shown := guest.WatchTerminal(t, hog)
		expect(t, 0, "-a user:5005:memoryuse:deny=16m", "")
		guest.Must(t, syscall.Kill(d.PID(), syscall.SIGSTOP))
		got := guest.Run(t, guest.As(hog, "perl", "-e", `push @all, "x" x 65536 for 1..2000`))
		guest.Must(t, syscall.Kill(d.PID(), syscall.SIGCONT))
		if !strings.Contains(got.Stderr, "Out of memory") {
			t.Errorf("%+v", got)
		}
		shown.Await(t, `perl \(pid \d+\) was refused: memoryuse is at`)
	})

	run("tools under a tight limit", func(t *testing.T) {
		expect(t, 0, "-a user:5003:nthr:deny=2 user:5004:vmemoryuse:deny=300m/process", "")
		for uid, want := range map[uint32]string{5003: "threads (an rctl rule on nthr", 5004: "address space, 300 MiB"} {
			for _, tool := range []string{"rctl", "cgexec -g :/ true"} {
				guest.Eventually(t, func() error {
					got := guest.Run(t, guest.As(uid, "sh", "-c", "exec "+tool))
					if strings.Count(got.Stderr, "\n") != 1 || got.Status != 1 || !strings.Contains(got.Stderr, "cannot run: ") {
						t.Fatalf("%s: %+v", tool, got)
					} else if !strings.Contains(got.Stderr, want) {
						return fmt.Errorf("%s: %+v", tool, got)
					}
					return nil
				})
			}
		}
		waitOutput(t, "^65536\n65536\n$", "sh", "-c", "ulimit -v 65536; exec cgexec -g pids:/ sh -c 'ulimit -v; ulimit -Hv'")
	})

	run("a timed rule ends, through a restart too", func(t *testing.T) {
		expect(t, 0, "-a --for 1h user:900:maxproc:deny=6", "")
		expect(t, 0, "-a --for 1h user:900:maxproc:deny=3", "")
		expect(t, 0, "-a --for 1h process:1:nthr:log=1", "", "rctl: failed to add rule 'process:1:nthr:log=1': Operation not supported")
		waitOutput(t, `"until": "20`, "rctl", "--json", "user:900")
		waitOutput(t, `user:900 +maxproc +deny .* until [\d: -]+\n`, "corral", "top")
		waitOutput(t, `deny=3 .*, until [\d: -]+\n`, "corral", "explain", "--user", "900", "--exe", "/bin/sh")
		wantProcesses(t, system, 3)
		expect(t, 0, "-a --for 1s user:900:maxproc:deny=3 user:900:nthr:deny=2", "")
		expect(t, 0, "-a --for 12s user:900:maxproc:deny=6", "")
		d.Stop(syscall.SIGKILL)
		d.Start()
		waitOutput(t, "^user:900:maxproc:deny=9\n$", "rctl", "-n", "user:900")
		wantProcesses(t, system, 9)
	})
}
