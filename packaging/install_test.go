package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func mustRun(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	command := exec.Command(name, args...)
	command.Dir = dir
	// The variables of a make that runs the tests must not reach this one.
	command.Env = append(os.Environ(), "MAKEFLAGS=")
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, output)
	}
	return string(output)
}

func TestInstallFromAFreshClone(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds everything, so make test leaves it to make test-wide")
	}
	source, _ := filepath.Abs("..")
	if exec.Command("git", "-C", source, "rev-parse", "HEAD").Run() != nil {
		t.Skip("not a git checkout")
	}
	clone, stage := t.TempDir(), t.TempDir()
	mustRun(t, "/", "git", "clone", "--quiet", "file://"+source, clone)
	root := stage + "/opt/corral"
	initScript := root + "/etc/init.d/cgconfig"
	mustRun(t, "/", "install", "-D", "/dev/null", initScript)
	mustRun(t, clone, "make", "install", "DESTDIR="+stage, "PREFIX=/opt/corral", "VERSION=v1.2.3")

	for _, c := range []struct{ command, want string }{
		{"bin/corral --version", "v1.2.3"},
		{"bin/rctl --help", "A filter is a rule"},
		{"bin/corral check --strict --limits share/corral/examples/container/rctl.conf", "maxproc:deny=64"},
		{"bin/corral check --strict --rules share/corral/examples/cgrules.conf --config share/corral/examples/cgconfig.conf", ""},
		{"readlink -e sbin/cgrulesengd", root + "/bin/corral"},
		{"cat lib/systemd/system/corral.service", "ExecStart=/opt/corral/bin/corral run"},
		{"cat share/man/man8/corral-run.8", "devctl-hook"},
		{"cat share/man/man8/rctl.8", `.TH "RCTL" 8`},
		{"cat share/man/man5/rctl.conf.5", "loginclass"},
		{"grep '^.SH' share/man/man8/corral.8 | xargs", "COMMANDS .SH FILES .SH SIGNALS .SH ENVIRONMENT .SH EXIT STATUS .SH SEE ALSO"},
		{`grep -rlE '\.md|=false' share/man || echo none`, "none"},
		{"cat share/bash-completion/completions/corral", "__complete"},
		{"stat --format=size=%s " + initScript, "size=0"},
	} {
		if got := mustRun(t, root, "sh", "-c", c.command); !strings.Contains(got, c.want) {
			t.Errorf("%s: no %q in:\n%s", c.command, c.want, got)
		}
	}

	mustRun(t, clone, "make", "uninstall", "DESTDIR="+stage, "PREFIX=/opt/corral")
	if left := mustRun(t, "/", "find", stage, "!", "-type", "d"); len(strings.Fields(left)) != 2 || strings.Count(left, "/etc/init.d/") != 2 {
		t.Errorf("left after uninstalling:\n%s", left)
	}
}

func TestLintianFindsNoError(t *testing.T) {
	dist := t.TempDir()
	mustRun(t, "..", "make", "package", "BIN="+t.TempDir(), "DIST="+dist)
	mustRun(t, dist, "sh", "-c", "lintian --allow-root --fail-on error corral_*.deb")
}
