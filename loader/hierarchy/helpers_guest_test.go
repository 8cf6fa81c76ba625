//go:build guest

package hierarchy

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"corral/internal/guest"
	"corral/loader/cgroupfs"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// configFile is a cgconfig.conf that `corral hierarchy` is run on.
type configFile struct {
	t     *testing.T
	path  string
	flags []string
}

func newConfigFile(t *testing.T, text string) configFile {
	guest.RemoveNewCgroups(t)
	return configFile{t, guest.Write(t, filepath.Join(guest.Dir(t), "cgconfig.conf"), text), nil}
}

func (c configFile) edit(text string) configFile {
	guest.Write(c.t, c.path, text)
	return c
}

func (c configFile) run(args ...string) guest.Result {
	args = append(append([]string{"hierarchy"}, args...), "--config", c.path)
	return guest.Run(c.t, exec.Command("corral", append(args, c.flags...)...))
}

// must runs a command that succeeds, with one line of stderr for each pattern.
func (c configFile) must(command string, patterns ...string) string {
	c.t.Helper()
	result := c.run(strings.Fields(command)...)
	wantLines(c.t, result.Stderr, patterns...)
	if result.Status != 0 {
		c.t.Fatalf("%s: %+v", command, result)
	}
	return result.Stdout
}

func wantLines(t *testing.T, text string, patterns ...string) {
	t.Helper()
	lines := strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
	matches := len(lines) == len(patterns)
	for i := 0; matches && i < len(lines); i++ {
		matches = regexp.MustCompile(patterns[i]).MatchString(lines[i])
	}
	if !matches {
		t.Errorf("got:\n%s\nwant:\n%s", text, strings.Join(patterns, "\n"))
	}
}

func parse(t *testing.T, text string) *cgconfig.Config {
	t.Helper()
	var ds source.Diagnostics
	config := cgconfig.Parse([]source.File{{Path: "/test.conf", Text: text}}, &ds)
	if len(ds) > 0 {
		t.Fatal(ds)
	}
	return config
}

func newManager(t *testing.T, options Options, text string) *Manager {
	t.Helper()
	guest.RemoveNewCgroups(t)
	m := NewManager(options)
	apply(t, m, text)
	return m
}

func apply(t *testing.T, m *Manager, text string) {
	t.Helper()
	if ds := m.Apply(parse(t, text)); len(ds) > 0 {
		t.Fatal(ds)
	}
}

// run runs the manager until the test ends or the returned function is called.
func run(t *testing.T, m *Manager) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		m.Run(ctx)
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

func mountOf(t *testing.T, controller string) *cgroupfs.Mount {
	t.Helper()
	mounts, err := cgroupfs.Detect()
	guest.Must(t, err)
	found, _ := mounts.For([]string{controller})
	if len(found) == 0 {
		t.Fatalf("%s is not mounted", controller)
	}
	return found[0]
}

// byVersion picks the value for this guest.
func byVersion(v1, v2 string) string {
	if guest.IsV1() {
		return v1
	}
	return v2
}

// checkValues compares files with lines of the form "file=value".
func checkValues(cgroup, lines string) error {
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		file, want, _ := strings.Cut(strings.TrimSpace(line), "=")
		controller, _, _ := strings.Cut(file, ".")
		got, err := os.ReadFile(filepath.Join(guest.CgroupDir(controller, cgroup), file))
		if err != nil || strings.TrimSpace(string(got)) != want {
			return fmt.Errorf("%s of %s is %q (%w), want %q", file, cgroup, got, err, want)
		}
	}
	return nil
}

func wantValues(t *testing.T, cgroup, lines string) {
	t.Helper()
	if err := checkValues(cgroup, lines); err != nil {
		t.Error(err)
	}
}

func waitValues(t *testing.T, cgroup, lines string) {
	t.Helper()
	guest.Eventually(t, func() error { return checkValues(cgroup, lines) })
}

func wantAbsent(t *testing.T, paths ...string) {
	t.Helper()
	for _, path := range paths {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s exists", path)
		}
	}
}

func sleeperIn(t *testing.T, m *cgroupfs.Mount, cgroup string) int {
	t.Helper()
	pid := guest.Start(t, exec.Command("sleep", "600"))
	guest.Must(t, m.Move(cgroup, pid))
	return pid
}

// shellIn runs a script inside a cgroup's directory.
func shellIn(dir, script string) *exec.Cmd {
	return exec.Command("sh", "-c", `echo $$ > "$0/cgroup.procs" && `+script, dir)
}

func diskNumber(t *testing.T) string { return guest.Read(t, "/sys/block/vda/dev") }
