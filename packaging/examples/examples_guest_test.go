//go:build guest

package examples

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"corral/internal/guest"
)

//guest:shares
func TestV2Examples(t *testing.T) {
	daemon := guest.SharedDaemon(t, guest.Setup{})
	guest.Write(t, guest.SharedHook, guest.Read(t, "penalties/hook"))
	t.Run("login-node", func(t *testing.T) { testLoginNode(t, daemon) })
	t.Run("ci-host", func(t *testing.T) { testCIHost(t, daemon) })
	t.Run("penalties", func(t *testing.T) { testPenalties(t, daemon) })
	t.Run("container", func(t *testing.T) { testContainer(t, daemon) })
	t.Run("exempt-jobs", func(t *testing.T) { testExemptJobs(t, daemon) })
}

// loadExample does as the manual says, with the example that the test is named for.
func loadExample(t *testing.T, daemon *guest.Daemon) {
	for _, path := range []string{daemon.RulesPath, daemon.ConfigPath, daemon.LimitsPath} {
		text, _ := os.ReadFile(filepath.Join(filepath.Base(t.Name()), filepath.Base(path)))
		guest.Write(t, path, string(text))
	}
	guest.MustRun(t, "corral", "check", "--strict", "--rules", daemon.RulesPath, "--config", daemon.ConfigPath, "--limits", daemon.LimitsPath)
	guest.MustRun(t, "corral", "reload")
}

func wantSetting(t *testing.T, cgroup, file, want string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got, _ := os.ReadFile(filepath.Join(guest.CgroupDir("", cgroup), file)); string(got) != want+"\n" {
			return fmt.Errorf("%s of %s is %q, want %s", file, cgroup, got, want)
		}
		return nil
	})
}

// forkUntilRefused returns how many processes there were, the first included, when a fork failed.
// They last until the test ends.
func forkUntilRefused(t *testing.T, prepare func(*exec.Cmd)) int {
	t.Helper()
	command := exec.Command("fork-until-refused")
	command.SysProcAttr = &syscall.SysProcAttr{}
	prepare(command)
	output, err := command.StdoutPipe()
	guest.Must(t, err)
	guest.Start(t, command)
	var count int
	_, err = fmt.Fscan(output, &count)
	guest.Must(t, err)
	return count
}

func testLoginNode(t *testing.T, daemon *guest.Daemon) {
	const sam, tia = 3002, 3003
	guest.AddUser(t, "sam", sam)
	guest.AddUser(t, "tia", tia)
	guest.AddGroup(t, "students", 3101, "sam", "tia")
	loadExample(t, daemon)

	asSam := func(c *exec.Cmd) { c.SysProcAttr.Credential = &syscall.Credential{Uid: sam, Gid: sam} }
	if count := forkUntilRefused(t, asSam); count != 300 {
		t.Errorf("a student had %d processes", count)
	}
	guest.Must(t, guest.As(tia, "sh", "-c", "/bin/true && :").Run())
	if limits := guest.MustRun(t, "rctl", "-hl", "user:tia"); strings.Count(limits, "\n") != 4 {
		t.Errorf("a student's limits:\n%s", limits)
	}
}

func testExemptJobs(t *testing.T, daemon *guest.Daemon) {
	const uma = 3016
	guest.AddUser(t, "uma", uma)
	guest.AddGroup(t, "students", 3101, "uma")
	enter := func(cgroup string) func(*exec.Cmd) {
		guest.Must(t, os.MkdirAll(guest.JailDir(cgroup), 0o755))
		return func(c *exec.Cmd) {
			c.Path, c.Args = "/bin/sh", append([]string{"sh", "-c", `echo 0 >$0/cgroup.procs; exec setpriv --reuid uma "$@"`, guest.JailDir(cgroup)}, c.Args...)
		}
	}
	inJob, inOwnUnit := enter("/system.slice/slurmstepd.scope/job_1"), enter("/user.slice/user@3016.service/slurmstepd.scope")
	loadExample(t, daemon)
	guest.MustRun(t, "rctl", "-a", "jail:system*:maxproc:deny=50", "jail:slurmstepd.scope:maxproc:deny=120")
	defer guest.MustRun(t, "rctl", "-r", "jail:system*", "jail::maxproc:deny")
	for want, prepare := range map[int]func(*exec.Cmd){100: inOwnUnit, 120: inJob} {
		t.Run(fmt.Sprint(want), func(t *testing.T) {
			guest.Eventually(t, func() error {
				if left := daemon.Metric("corral_usage_objects", `name="uma"`, `resource="maxproc"`); left > 0 {
					return fmt.Errorf("%v processes are left", left)
				}
				return nil
			})
			if count := forkUntilRefused(t, prepare); count != want {
				t.Errorf("%d processes", count)
			}
		})
	}

	guest.Must(t, os.WriteFile("/usr/bin/rsync", []byte("#!/bin/sh\nread _\n"), 0o755))
	defer os.Remove("/usr/bin/rsync")
	transfer := guest.As(uma, "/usr/bin/rsync")
	_, err := transfer.StdinPipe()
	guest.Must(t, err)
	pid := guest.Start(t, transfer)
	guest.WaitInCgroup(t, pid, "cpu", "/transfers")
	if limits := guest.MustRun(t, "rctl", "-l", fmt.Sprint("process:", pid)); strings.Contains(limits, "sigxcpu") || !strings.Contains(limits, "pcpu:deny") {
		t.Errorf("rsync's limits:\n%s", limits)
	}
}

func testCIHost(t *testing.T, daemon *guest.Daemon) {
	const runner = 3004
	guest.AddUser(t, "runner", runner)
	loadExample(t, daemon)

	before := daemon.Metric("corral_placements_total")
	job := guest.As(runner, "sh", "-c", "read go; i=0; while [ $i -lt 30 ]; do /bin/true; i=$((i+1)); done; exec gzip -f")
	input, err := job.StdinPipe()
	guest.Must(t, err)
	pid := guest.Start(t, job)
	guest.WaitInCgroup(t, pid, "cpu", "/ci/jobs")
	fmt.Fprintln(input)
	guest.WaitInCgroup(t, pid, "cpu", "/ci/heavy")
	daemon.WaitMetric(before+2, "corral_placements_total")
	if moves := daemon.Metric("corral_placements_total") - before; moves > 10 {
		t.Errorf("%v moves: the job's 30 children should need none", moves)
	}
	wantSetting(t, "ci/heavy", "cpu.weight", "12")
	if limits := guest.MustRun(t, "rctl", "-hl", fmt.Sprint("process:", pid)); !strings.Contains(limits, "user:runner:memoryuse:sigkill=2048M/process") {
		t.Errorf("the job's limits:\n%s", limits)
	}
}

func testContainer(t *testing.T, daemon *guest.Daemon) {
	loadExample(t, daemon)
	for _, id := range []string{"0a1b2c3d4e5f", "f5e4d3c2b1a0"} {
		cgroup := "system.slice/docker-" + id + ".scope"
		guest.Must(t, os.MkdirAll(guest.CgroupDir("", cgroup), 0o755))
		dir, err := os.Open(guest.CgroupDir("", cgroup))
		guest.Must(t, err)
		t.Cleanup(func() {
			_ = dir.Close()
			guest.Eventually(t, func() error { return os.Remove(dir.Name()) })
			_ = os.Remove(filepath.Dir(dir.Name()))
		})
		inside := func(c *exec.Cmd) {
			c.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(dir.Fd())}
		}
		first := exec.Command("sleep", "600")
		inside(first)
		guest.Start(t, first)
		wantSetting(t, cgroup, "memory.high", strconv.Itoa(512<<20))
		if count := 1 + forkUntilRefused(t, inside); count != 64 {
			t.Errorf("container %s had %d processes", id, count)
		}
		daemon.WaitMetric(64, "corral_rule_usage", `action="deny"`, `resource="maxproc"`, id)
	}
	daemon.WaitMetric(1, "corral_rule_matches_total", `action="devctl"`)
}
