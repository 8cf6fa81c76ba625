package rctl

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/prometheus/procfs"

	"corral/internal/nss"
)

type fakeAccounts map[string]uint32

func (f fakeAccounts) UserID(name string) (uint32, error) {
	if name == "unreachable" {
		return 0, errors.New("the directory server is down")
	}
	if uid, known := f[name]; known {
		return uid, nil
	}
	return 0, nss.ErrUnknown
}

var users = fakeAccounts{"joe": 1001, "42": 1002, "build.bot": 1003, "ops@example.org": 1004, `CORP\ops`: 1005, "rené": 1006}

func mustParse(t *testing.T, text string) Rule {
	t.Helper()
	rule, err := ParseRule(text, users)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return rule
}

func TestCanonicalForm(t *testing.T) {
	for text, want := range map[string]string{
		"user:joe:vmemoryuse:deny=1g":                      "user:1001:vmemoryuse:deny=1073741824",
		"loginclass:users:vmemoryuse:deny=100M/process":    "loginclass:users:vmemoryuse:deny=104857600/process",
		"loginclass:users:vmemoryuse:deny=100M/loginclass": "loginclass:users:vmemoryuse:deny=104857600",
		"U:42:MaxProc:DENY/0x10/JAIL":                      "user:1002:maxproc:deny=16/jail",
		"u:43:maxproc:deny=010":                            "user:43:maxproc:deny=8",
		"class:Staff:shmsize:log=2KB/":                     "loginclass:Staff:shmsize:log=2048",
		"p:7:cputime:sigxcpu=0":                            "process:7:cputime:sigxcpu=0",
		"p:7:nshm:sigiot=0x1b/user":                        "process:7:nshm:sigabrt=27/user",
		"j:/ci/job=1/*:nthr:sigrtmax-1=5b":                 "jail:/ci/job=1/*:nthr:sigrtmin+29=5",
		`j:getty@tty\x2d1.service:readbps:throttle=7e`:     `jail:getty@tty\x2d1.service:readbps:throttle=8070450532247928832`,
	} {
		if got := mustParse(t, text).String(); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestAmountsAsPeopleWriteThem(t *testing.T) {
	proc, _ := procfs.NewDefaultFS()
	machine, err := proc.Meminfo()
	if err != nil {
		t.Fatal(err)
	}
	page := uint64(os.Getpagesize())
	for text, want := range map[string]uint64{
		"memoryuse:log=2GB": 2 << 30, "memoryuse:log=2GiB": 2 << 30, "memoryuse:log=2gi": 2 << 30, "memoryuse:log=1.5G": 3 << 29,
		"writebps:log=.5m": 1 << 19, "memoryuse:log=0.1k": 102, "memoryuse:log=30m": 30 << 20, "pcpu:log=250%": 250,
		"wallclock:log=30m": 1800, "wallclock:log=30M": 1800, "cputime:log=1h30m": 5400, "cputime:log=90s": 90, "cputime:log=1.5h": 5400,
		"wallclock:log=2d": 172800, "wallclock:log=1d12h": 129600, "wallclock:log=0s": 0, "cputime:log=90": 90, "cputime:log=1k": 1024, "cputime:log=0x2d": 45,
		"memoryuse:log=25%": *machine.MemTotalBytes / 4 / page * page, "swapuse:log=50%": *machine.SwapTotalBytes / 2 / page * page,
	} {
		if got := mustParse(t, "user:joe:"+text).Amount; got != want {
			t.Errorf("%s is %d, want %d", text, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		text   string
		reason Reason
		cause  string
	}{
		{"", Malformed, "missing subject"},
		{"user", Malformed, "missing subject"},
		{"user:jo:maxproc:deny=1", Malformed, "unknown user 'jo'"},
		{"user:joe\x00x:maxproc:deny=1", Malformed, `unknown user "joe\x00x"`},
		{"user:12x:maxproc:deny=1", Malformed, "trailing characters after numerical id"},
		{"user:4294967295:maxproc:deny=1", OutOfRange, "not a user ID"},
		{"user:joe:memoryuse:deny=1,5g", Malformed, "invalid numeric value '1,5g'"},
		{"user:joe:memoryuse:deny=1.5", Malformed, "invalid numeric value"},
		{"user:joe:memoryuse:deny=1h", Malformed, "invalid numeric value"},
		{"user:joe:maxproc:deny=5%", Malformed, "only pcpu, memory and swap"},
		{"user:joe:pcpu:deny=2.5%", Malformed, "whole percentage"},
		{"user:joe:cputime:log=1.5s", Malformed, "whole seconds"},
		{"user:joe:cputime:log=30min", Malformed, "such as 90s"},
		{"user:joe:cputime:log=-5m", OutOfRange, "negative"},
		{"user:joe:nproc:deny=5", Invalid, `did you mean "maxproc"`},
		{"user:joe:AS:deny=5", Invalid, `"vmemoryuse"? It is in bytes`},
		{"user:joe:fsize:deny=5", Invalid, "leave it in limits.conf"},
		{"user:joe:memoryuse:deny=1_000", Malformed, "invalid numeric value"},
		{"user:joe:memoryuse:deny=16e", Malformed, "64 bits"},
		{"user:joe:memoryuse:deny=8e", OutOfRange, "at most"},
		{"user:joe:maxproc:deny=09", Malformed, "octal"},
		{"user:joe:maxproc:deny=-1", OutOfRange, "negative"},
		{"user:joe:maxproc:deny/user", Malformed, "invalid numeric value 'user'"},
		{"user:joe:cputime:log=9t", OutOfRange, "cputime is at most"},
		{"usr:joe:maxproc:deny=1", Invalid, `did you mean "user"`},
		{"group:staff:maxproc:deny=1", Invalid, "loginclass"},
		{"user:joe:maxprocs:deny=1", Invalid, `unknown resource "maxprocs"; did you mean "maxproc"`},
		{"user:joe:mem:deny=1", Invalid, `did you mean "memoryuse"`},
		{"user:joe:maxproc:kill=1", Invalid, `did you mean "sigkill"`},
		{"user:joe:maxproc:siginfo=1", NotSupported, "Linux has no signal"},
		{"user:joe:maxproc:deny=1/u", Invalid, `unknown per "u"`},
		{":5:maxproc:deny=1", Invalid, "needs a subject"},
		{"user::maxproc:deny=1", Invalid, "the subject-id is missing"},
		{"user:joe:maxproc:deny", Invalid, "the amount is missing"},
		{"process:init:nthr:deny=1", Invalid, "not a process ID"},
		{"jail:a*b:nthr:deny=1", Invalid, "may only end"},
		{"jail:a/../b:nthr:deny=1", Invalid, `".."`},
		{"jail:a\nb:nthr:deny=1", Invalid, "unprintable"},
		{"loginclass:*:nthr:deny=1", Invalid, `"default"`},
		{"jail:" + strings.Repeat("x", 2000) + ":nthr:deny=1", NameTooLong, "longer than"},
		{strings.Repeat(":", 5000), TooLong, "4096"},
	} {
		_, err := ParseRule(c.text, users)
		if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Reason != c.reason || !strings.Contains(refusal.Cause, c.cause) {
			t.Errorf("%.60q: got %v, want %s: ...%s...", c.text, err, c.reason, c.cause)
		}
	}
}

func TestUnsupportedPairs(t *testing.T) {
	const io = "readbps writebps readiops writeiops"
	for pattern, want := range map[string]string{
		"user:0:%s:deny=1":        "cputime wallclock " + io,
		"user:0:%s:sigterm=1":     "",
		"process:1:%s:log=1":      "pseudoterminals swapuse msgqqueued msgqsize nmsgq nsem nshm shmsize",
		"process:1:%s:log=1/user": "",
		"user:0:%s:throttle=1": "cputime datasize stacksize coredumpsize memoryuse memorylocked maxproc openfiles vmemoryuse " +
			"pseudoterminals swapuse nthr msgqqueued msgqsize nmsgq nsem nsemop nshm shmsize wallclock pcpu",
	} {
		var refused []string
		for resource := range Resource(NumResources) {
			_, err := ParseRule(fmt.Sprintf(pattern, resource), nil)
			if err != nil && strings.HasPrefix(err.Error(), "Operation not supported: ") {
				refused = append(refused, resource.String())
			} else if err != nil {
				t.Error(err)
			}
		}
		if got := strings.Join(refused, " "); got != want {
			t.Errorf("%s is refused for %q, want %q", pattern, got, want)
		}
	}
}

func TestFilters(t *testing.T) {
	rule := mustParse(t, "user:joe:pcpu:deny=1k/process")
	for want, texts := range map[bool][]string{
		true:  {":", ":::=/", "user:", "u:1001", "user:joe:", "::pcpu", "::pcpu:", ":::deny", ":::=1024", ":::=/process"},
		false: {"loginclass:", "user:0", "process:1001", "::cputime", ":::log", ":::=0", ":::=/user"},
	} {
		for _, text := range texts {
			if filter, err := ParseFilter(text, users); err != nil || filter.Matches(rule) != want {
				t.Errorf("%s: error %v, want a match to be %v", text, err, want)
			}
		}
	}
}

func TestOnlyDenyReplacesItsTwin(t *testing.T) {
	for action, want := range map[string]bool{"deny": true, "log": false, "sigterm": false} {
		if got := mustParse(t, "j:a:nthr:"+action+"=1").Slot() == mustParse(t, "j:a:nthr:"+action+"=2").Slot(); got != want {
			t.Errorf("%s: replaces is %v", action, got)
		}
	}
	if mustParse(t, "j:a:nthr:deny=1").Slot() == mustParse(t, "j:a:nthr:deny=1/user").Slot() {
		t.Error("a rule replaces one with another per")
	}
}

func TestHumanize(t *testing.T) {
	for amount, want := range map[uint64]string{
		0: "0", 1024: "1024", 9999: "9999", 10000: "9.8K", 10188: "9.9K", 10189: "10K", 86400: "84K",
		1 << 20: "1024K", 9999<<10 + 511: "9999K", 9999<<10 + 512: "9.8M", 100 << 20: "100M", 1 << 30: "1024M",
		10 << 30: "10G", 1 << 40: "1024G", 1<<63 - 1: "8192P", 1<<64 - 1: "16E",
	} {
		if got := Humanize(amount); got != want {
			t.Errorf("%d: got %s, want %s", amount, got, want)
		}
	}
}
