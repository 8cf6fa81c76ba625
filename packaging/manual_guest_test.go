//go:build guest

package packaging

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"corral/internal/guest"
)

// standIns are for what a guest lacks: sudo, the package lists, and the time to compile. The harness
// has run `make package`, so make only has to know its target.
const standIns = `sudo() { "$@"; }
make() { grep -q "^$1:" "$CORRAL_SOURCE/Makefile" "$CORRAL_SOURCE/packaging/install.mk"; }
apt() { [ "$1" = install ] && [ -f "$2" ] && { [ -x /usr/bin/corral ] || dpkg "$DATABASE" --install "$2"; }; }
`

var (
	codeBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```")
	// shownFile begins the text of a file, in a block of no language.
	shownFile = regexp.MustCompile(`(?m)^# (/etc/[\w.]+)`)
	// unstable is what differs from run to run: times, pids, uids and the test's own cgroup.
	unstable = regexp.MustCompile(`^\d{4}-\S+ \S+|^process \d+|\b(pid=|uid[= ]|gid |user:)\d+|jail=\S+`)
	// report is a command that changes nothing, and so can be run until it shows what it should.
	report = regexp.MustCompile(`^corral (status|events|top|explain|report)\b`)
	// failure is output after which a command's status is not 0.
	failure = regexp.MustCompile(`Cannot fork`)
)

// reader follows a page of the manual in dir, which has the package in dist.
type reader struct {
	t   *testing.T
	dir string
}

//guest:needs packages
func TestSystemdTheManualsCommandsWork(t *testing.T) {
	dir, database := filepath.Dir(filepath.Dir(builtPackage(t))), emptyPackageDatabase(t)
	t.Setenv("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
	t.Setenv("DATABASE", database)
	// A container's image forbids packages to start services.
	_ = os.Remove("/usr/sbin/policy-rc.d")
	guest.RemoveNewCgroups(t)
	t.Cleanup(func() {
		guest.MustRun(t, "dpkg", database, "--purge", "corral")
		guest.MustRun(t, "rm", "-f", "/etc/cgrules.conf", "/etc/cgconfig.conf", "/etc/rctl.conf")
	})

	t.Run("tutorial", func(t *testing.T) {
		t.Cleanup(func() { guest.Run(t, exec.Command("sh", "-c", "pkill -KILL -u ann; userdel -f ann")) })
		reader{t, dir}.follow("docs/tutorial.md")
		if left := guest.MustRun(t, "sh", "-c", "rctl; getent passwd ann; true"); left != "" {
			t.Errorf("the page leaves %s", left)
		}
	})
	t.Run("nothing is setuid", func(t *testing.T) {
		if found := guest.MustRun(t, "find", "/usr/bin/corral", "/usr/share/corral", "-perm", "/6000"); found != "" {
			t.Error(found)
		}
	})
	t.Run("README", func(t *testing.T) {
		guest.AddUser(t, "ann", 3001)
		guest.AddGroup(t, "students", 3100, "ann")
		reader{t, dir}.follow("README.md")
		wantOutput(t, "loginclass:students:pcpu:deny=50/user\nuser:ann:maxproc:deny=100\n", "rctl")
		wantOutput(t, "CPUQuotaPerSecUSec=500ms", "systemctl", "show", "--property=CPUQuotaPerSecUSec", "user-3001.slice")
	})
}

// follow runs the commands of sh and console blocks, and writes the files of the others.
func (r reader) follow(page string) {
	commands := 0
	for _, block := range codeBlock.FindAllStringSubmatch(guest.Read(r.t, guest.Source(page)), -1) {
		switch language, text := block[1], block[2]; language {
		case "sh":
			for command := range strings.Lines(text) {
				// That is the manual's pid for any process.
				r.run(strings.ReplaceAll(command, "4242", "1"), "...")
				commands++
			}
		case "console":
			for _, exchange := range strings.Split("\n"+text, "\n# ")[1:] {
				command, shown, _ := strings.Cut(exchange, "\n")
				r.run(command, shown)
				commands++
			}
		default:
			r.writeFiles(text)
		}
	}
	if commands == 0 {
		r.t.Errorf("%s shows no command", page)
	}
}

func (r reader) writeFiles(block string) {
	starts := shownFile.FindAllStringSubmatchIndex(block, -1)
	if len(starts) == 0 || starts[0][0] != 0 {
		r.t.Fatalf("this is neither commands nor files:\n%s", block)
	}
	for _, start := range slices.Backward(starts) {
		guest.Write(r.t, block[start[2]:start[3]], block[start[0]:])
		block = block[:start[0]]
	}
}

func (r reader) run(command, shown string) {
	r.t.Helper()
	attempt := func() error {
		// A file, since what the command leaves running would keep a pipe open.
		output := filepath.Join(guest.Dir(r.t), "output")
		shell := exec.Command("bash", "-c", standIns+"exec >"+output+" 2>&1\n"+command)
		shell.Dir = r.dir
		status, printed := guest.Run(r.t, shell).Status, guest.Read(r.t, output)
		if (status != 0) != failure.MatchString(shown) || !patternOf(shown).MatchString(stable(printed)) {
			return fmt.Errorf("%s\nended with status %d, and printed\n%s\nbut the page shows\n%s", command, status, printed, shown)
		}
		return nil
	}
	if report.MatchString(command) {
		guest.Eventually(r.t, attempt)
	} else {
		guest.Must(r.t, attempt())
	}
}

// stable drops empty lines, the width of columns and all that is unstable.
func stable(output string) string {
	var text strings.Builder
	for line := range strings.Lines(output) {
		if words := strings.Fields(line); len(words) > 0 {
			text.WriteString(unstable.ReplaceAllString(strings.Join(words, " "), "${1}N") + "\n")
		}
	}
	return text.String()
}

// patternOf takes a line of three dots for any number of lines, and those in a line for any text.
func patternOf(shown string) *regexp.Regexp {
	const dots = `\.\.\.`
	return regexp.MustCompile("^" + strings.NewReplacer(" "+dots, " .*", dots+"\n", "(.*\n)*").Replace(regexp.QuoteMeta(stable(shown))) + "$")
}
