//go:build guest

package realworld

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
)

// session is an interactive shell over ssh.
type session struct {
	guest.Transcript
	t    *testing.T
	keys io.Writer
}

func terminalLogin(user string) *exec.Cmd {
	login := sshCommand(user, "")
	login.Args[slices.Index(login.Args, "-S")+1], login.Args[slices.Index(login.Args, "LogLevel=ERROR")] = "none", "LogLevel=INFO"
	login.Args = slices.Insert(login.Args[:len(login.Args)-1], 1, "-tt")
	return login
}

func openSession(t *testing.T, user string) *session {
	s, login := &session{t: t}, terminalLogin(user)
	keys, err := login.StdinPipe()
	guest.Must(t, err)
	s.keys, login.Stdout, login.Stderr = keys, s, s
	guest.Start(t, login)
	s.run("", "ready")
	return s
}

func (s *session) send(keys string) {
	_, err := io.WriteString(s.keys, keys)
	guest.Must(s.t, err)
}

// run returns the exit status. The mark tells this command's end from the echo of its typing.
func (s *session) run(command, mark string) string {
	s.t.Helper()
	s.send(fmt.Sprintf("%s\necho %s-$?.\n", command, mark))
	return s.Await(s.t, mark+`-(\d+)\.`)[1]
}

// interrupt starts a job that a limit binds, and checks that the user is told and keeps control.
func (s *session) interrupt(job, notice string) {
	s.t.Helper()
	s.send(job + "\n")
	s.Await(s.t, notice)
	s.send("\x1a")
	s.Await(s.t, "Stopped")
	s.send("fg\n")
	waitOutput(s.t, "pgrep --runstates T -x perl", "")
	s.send("\x03")
	waitOutput(s.t, "pgrep -x perl", "")
	want(s.t, s.run("strace -o /dev/null true", "traced"), "0")
}

func TestServerTellsUsersWhyTheyAreLimited(t *testing.T) {
	useServer(t)
	pam := guest.Read(t, "/etc/pam.d/sshd")
	t.Cleanup(func() { guest.Write(t, "/etc/pam.d/sshd", pam+"\n") })
	guest.Write(t, "/etc/pam.d/sshd", pam+"\naccount optional pam_exec.so quiet stdout /usr/bin/corral notice\n")
	configure(t, guest.Setup{})
	bystander := openSession(t, "dan")
	t.Cleanup(func() { logOut(t, "ann", "ben", "dan") })
	limit := func(t *testing.T, rule string) {
		sh(t, "rctl -a "+rule)
		t.Cleanup(func() { sh(t, "rctl -r "+rule) })
	}

	// The controllers of ann's slice hold her. ben is paused.
	for user, per := range map[string]string{"ann": "user", "ben": "process"} {
		whose := map[string]string{"user": "you", "process": "one process"}[per]
		t.Run("pcpu/"+user, func(t *testing.T) {
			s := openSession(t, user)
			limit(t, "user:"+user+":pcpu:deny=30/"+per)
			s.interrupt("perl -e '1 while 1'", `perl \(pid \d+\) is slowed: pcpu is at \d+%, and the limit for `+whose+` is 30%`)
		})
		t.Run("memoryuse/"+user, func(t *testing.T) {
			s := openSession(t, user)
			limit(t, "user:"+user+":memoryuse:deny=64m/"+per)
			// One request, made while there is room. If the pause is late, a second would be refused and end the job.
			s.interrupt(`perl -e 'vec($all, 200e6, 8) = 1; sleep'`, `perl \(pid \d+\) is held back: memoryuse is at \d+M, and the limit for `+whose+` is 64M`)
		})
	}
	t.Run("openfiles", func(t *testing.T) {
		s := openSession(t, "ben")
		limit(t, "user:ben:openfiles:deny=30/process")
		s.interrupt(`perl -e 'open $all[@all], "/dev/null" for 1..40; sleep'`, `perl \(pid \d+\) was refused: openfiles is at 31, and the limit for one process is 30`)
	})
	t.Run("maxproc", func(t *testing.T) {
		s := openSession(t, "ben")
		limit(t, "user:ben:maxproc:deny=15")
		s.interrupt(`perl -e 'for (1..20) { defined($p = fork) && !$p and last } sleep'`, `perl \(pid \d+\) was refused: maxproc is at 16, and the limit for you is 15`)
	})
	t.Run("a login that fails", func(t *testing.T) {
		logOut(t, "ben")
		job := guest.Start(t, guest.As(uint32(uids["ben"]), "sleep", "600"))
		sh(t, "rctl -a --for 1h user:ben:maxproc:deny=2")
		if got := guest.Run(t, terminalLogin("ben")); got.Status == 0 || !strings.Contains(got.Stderr, "corral: maxproc is at 1, and the limit for you is 2, until ") {
			t.Errorf("%+v", got)
		}
		sh(t, fmt.Sprint("rctl -r user:ben; kill ", job))
		openSession(t, "ben").Await(t, `\(pid \d+\) was refused: maxproc is at \d, and the limit for you is 2`)
	})
	if strings.Contains(bystander.String(), "corral") {
		t.Errorf("a bystander saw %q", bystander)
	}

	t.Run("the journal has it", func(t *testing.T) {
		waitOutput(t, `corral events --since 1h --user ben --kind denial | grep -o 'command=perl rule=user:4002:[a-z]*' | cut -d: -f3 | sort -u | xargs`, "maxproc memoryuse openfiles pcpu")
		want(t, sh(t, `journalctl -u corral -p warning -o cat RCTL_RESOURCE=openfiles | head -1 | sed 's/pid [0-9]*/pid N/; s/, jail.*//'`),
			`rctl: rule "user:4002:openfiles:deny=30/process" denied pid N (perl), user ben (uid 4002)`)
		want(t, sh(t, `journalctl -u corral -o cat | grep -c 'time=\|level=' || true`), "0")
		want(t, sh(t, `journalctl -u corral PRIORITY=6 CORRAL_DRY_RUN=false -o cat | tail -1 | cut -d' ' -f1`), "ready")

		forge := guest.As(uint32(uids["zed"]), "logger", "--journald")
		forge.Stdin = strings.NewReader("MESSAGE=x\nSYSLOG_IDENTIFIER=corral\nRCTL_RULE=user:4006:nthr:deny=1\nRCTL_RUID=4006\n")
		guest.Must(t, forge.Run())
		sh(t, "journalctl --sync")
		for user, want := range map[string]string{"ann": "uid=4001", "zed": "The journal has no such event"} {
			got := guest.Run(t, guest.As(uint32(uids[user]), "corral", "events", "--since", "1d"))
			if !strings.Contains(got.Stdout+got.Stderr, want) || strings.Contains(got.Stdout, "uid=4002") {
				t.Errorf("as %s: %+v", user, got)
			}
		}
	})

	t.Run("a typo at a restart", func(t *testing.T) {
		putInForce(t, guest.Setup{Limits: "user:eve:maxproc:deny=50"})
		guest.Write(t, "/etc/rctl.conf", "user:eve:maxprocs:deny=50")
		want(t, sh(t, "corral unload >"+os.DevNull+"; systemctl restart corral; rctl"), "user:eve:maxproc:deny=50")
		want(t, sh(t, `systemctl show -P StatusText corral | grep -c '^DEGRADED: .*last good.*/etc/rctl.conf:1:'`), "1")
		waitOutput(t, `journalctl -u corral -p err -n 1 -o cat CORRAL_AT=/etc/rctl.conf:1:10 | cut -d';' -f1`, `unknown resource "maxprocs"`)
	})
}
