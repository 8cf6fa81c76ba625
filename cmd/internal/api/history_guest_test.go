//go:build guest

package api_test

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"

	"corral/accounting/history"
	"corral/internal/guest"
)

// summaries returns them by name.
func summaries(t *testing.T, uid uint32) map[string]history.Summary {
	t.Helper()
	got := guest.Run(t, guest.As(uid, "corral", "report", "--since", "1h", "--json"))
	var report history.Report
	if err := json.Unmarshal([]byte(got.Stdout), &report); err != nil || got.Stderr != "" {
		t.Fatalf("%v: %+v", err, got)
	}
	byName := map[string]history.Summary{}
	for _, s := range report.Subjects {
		byName[s.Name] = s
	}
	return byName
}

func commandOf(s history.Summary, name string) history.Command {
	if i := slices.IndexFunc(s.Commands, func(c history.Command) bool { return c.Name == name }); i >= 0 {
		return s.Commands[i]
	}
	return history.Command{}
}

func wantWithinATwentieth(t *testing.T, what string, got, want float64) {
	t.Helper()
	if t.Logf("%s: %.1f%% of %.6g", what, 100*got/want, want); math.Abs(got-want) > want/20 {
		t.Error("that is too far off")
	}
}

// inService starts the command in a cgroup that is named as a unit's is.
func inService(t *testing.T, unit string, command *exec.Cmd) *exec.Cmd {
	t.Helper()
	guest.Must(t, os.MkdirAll(guest.JailDir("/system.slice/"+unit), 0o755))
	dir, err := os.Open(guest.JailDir("/system.slice/" + unit))
	guest.Must(t, err)
	t.Cleanup(func() { _ = dir.Close() })
	command.SysProcAttr.UseCgroupFD, command.SysProcAttr.CgroupFD = true, int(dir.Fd())
	return command
}

//guest:soak newest
func TestV2TheHistoryFindsKnownLoadsAndItsAdviceHolds(t *testing.T) {
	const steady, spike, brief, wild, mib = 3201, 3202, 3203, 3204, 1 << 20
	for uid, name := range map[uint32]string{steady: "steady", spike: "spike", brief: "brief", wild: "wild"} {
		guest.AddUser(t, name, uid)
	}
	guest.AddGroup(t, "lab", 3200, "steady", "spike", "brief", "wild")
	d := guest.NewDaemon(t, guest.Setup{})
	// Its pipe is never read.
	holder := inService(t, "steady.service", guest.As(steady, "dd", "if=/dev/zero", "bs=100M", "count=1"))
	_, err := holder.StdoutPipe()
	guest.Must(t, err)
	held := guest.Start(t, holder)
	waitOutput(t, "pipe_write", "cat", fmt.Sprintf("/proc/%d/wchan", held))
	d.Start()
	summaries(t, 0)
	spinner, err := procfs.NewProc(guest.Start(t, inService(t, "steady.service", guest.As(steady, "sh", "-c", "while :; do :; done"))))
	guest.Must(t, err)
	guest.Must(t, syscall.Setpriority(syscall.PRIO_PROCESS, spinner.PID, 12))

	var briefSeconds float64
	runBrief := func(count int) {
		loop := guest.As(brief, "repeat", fmt.Sprint(count-1))
		guest.Must(t, loop.Run())
		briefSeconds += (loop.ProcessState.UserTime() + loop.ProcessState.SystemTime()).Seconds()
	}
	runSpike := func() *exec.Cmd {
		command := guest.As(spike, "dd", "if=/dev/zero", "of=/dev/null", "bs=150M", "count=1")
		guest.Must(t, command.Run())
		return command
	}
	waitForRuns := func(count float64) {
		guest.Eventually(t, func() error {
			if got := commandOf(summaries(t, 0)["brief"], "repeat"); got.Ended < count {
				return fmt.Errorf("%+v", got)
			}
			return nil
		})
	}
	runBrief(1000)
	spikeBytes := float64(runSpike().ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10)
	guest.Must(t, syscall.Kill(spinner.PID, syscall.SIGSTOP))
	waitForRuns(1000)
	d.Stop(syscall.SIGKILL)
	d.Start()
	summaries(t, 0)
	guest.Must(t, syscall.Kill(spinner.PID, syscall.SIGCONT))
	runBrief(1000)
	guest.Must(t, syscall.Kill(spinner.PID, syscall.SIGSTOP))
	guest.Must(t, os.Chmod("/dev/vda", 0o666))
	t.Cleanup(func() { _ = os.Chmod("/dev/vda", 0o600) })
	guest.Must(t, guest.As(spike, "dd", "if=/dev/zero", "of=/dev/vda", "oflag=direct", "bs=1M", "count=16").Run())
	guest.Must(t, guest.As(wild, "dd", "if=/dev/zero", "of=/dev/null", "bs=500M", "count=1").Run())
	waitForRuns(2000)

	t.Run("report", func(t *testing.T) {
		if own := summaries(t, brief); len(own) != 1 || own["brief"].CPUSeconds == 0 {
			t.Errorf("a user sees %+v", own)
		}
		wantAll(t, guest.Run(t, guest.As(brief, "corral", "report", "--user", "steady")).Stderr, "only root")
		wantAll(t, guest.Run(t, guest.As(brief, "cat", history.PathFor(d.StateDir))).Stderr, "Permission denied")
		d.Stop(syscall.SIGTERM)
		all := summaries(t, 0)
		stat, err := spinner.Schedstat()
		guest.Must(t, err)
		for _, name := range []string{"steady", "steady.service"} {
			wantWithinATwentieth(t, "CPU of "+name, all[name].CPUSeconds, float64(stat.RunningNanoseconds)/1e9)
			wantWithinATwentieth(t, "memory of "+name, all[name].Mean["memoryuse"], 100*mib)
		}
		wantWithinATwentieth(t, "the spike", all["spike"].Peak["memoryuse"], spikeBytes)
		wantWithinATwentieth(t, "its writes", commandOf(all["spike"], "dd").IOBytes, 16*mib)
		wantWithinATwentieth(t, "CPU of the short commands' user", all["brief"].CPUSeconds, briefSeconds)
		wantWithinATwentieth(t, "and by command", commandOf(all["brief"], "repeat").CPUSeconds, briefSeconds)
		wantWithinATwentieth(t, "their number", commandOf(all["brief"], "repeat").Ended, 2000)
		text := guest.MustRun(t, "corral", "report", "--since", "10m")
		t.Log(text)
		wantAll(t, text, "user:brief", "jail:steady.service", "runs)", "Gaps: ")
	})
	d.Start()
	t.Run("suggest, preview and enforce", func(t *testing.T) {
		got := guest.Run(t, exec.Command("corral", "suggest", "loginclass:lab", "jail:steady"))
		t.Log(got.Stdout)
		wantAll(t, got.Stdout, "too little history", "loginclass:lab:memoryuse:deny=230m/user", "would have hit a runaway of 50", "jail:steady:memoryuse:deny=160m")
		guest.Write(t, d.LimitsPath, got.Stdout)
		past := guest.MustRun(t, "corral", "explain", "--limits", d.LimitsPath, "--since", "1h")
		if wantAll(t, past, "would have hit 1:\n  user:wild in "); strings.Count(past, "would have hit nobody") != 13 {
			t.Error(past)
		}
		guest.Must(t, syscall.Kill(spinner.PID, syscall.SIGCONT))
		tight := guest.Write(t, filepath.Join(guest.Dir(t), "tight"), "loginclass:lab:memoryuse:sigkill=50m/process\nloginclass:lab:pcpu:deny=1/user")
		wantAll(t, guest.MustRun(t, "corral", "explain", "--limits", tight), fmt.Sprintf("process:%d (steady, dd) has 10", held), "would hit 1:\n  user:steady has ")
		wantAll(t, guest.MustRun(t, "rctl", "-a", "--dry-run", "jail:steady:maxproc:sigkill=1"), "jail:steady has 2")
		expect(t, 0, "", "")

		guest.MustRun(t, "corral", "reload")
		runBrief(50)
		runSpike()
		wantProcesses(t, wild, 50)
		// Not dd: paging out frees huge pages of zeros even without swap.
		guest.StartWorker(t, guest.As(wild, "consume")).Begin(t, "touch", 1, 500*mib)
		waitOutput(t, `held +consume`, "corral", "status")
		if hits := summaries(t, 0)["wild"].Hits; len(hits) != 2 {
			t.Errorf("the runaway has hit %v", hits)
		}
		for name, s := range summaries(t, 0) {
			if len(s.Hits) > 0 && name != "wild" && name != "lab" {
				t.Errorf("%s has hit %v", name, s.Hits)
			}
		}
	})
}

func TestV1AFullDiskOrADamagedHistoryStopsNoRule(t *testing.T) {
	d := guest.NewDaemon(t, guest.Setup{Limits: "user:3205:maxproc:deny=3"})
	guest.Must(t, os.Mkdir(d.StateDir, 0o755))
	guest.Must(t, syscall.Mount("tmpfs", d.StateDir, "tmpfs", 0, "size=1m,mode=755"))
	t.Cleanup(func() {
		d.Stop(syscall.SIGTERM)
		guest.Must(t, syscall.Unmount(d.StateDir, syscall.MNT_DETACH))
	})
	path, filler := history.PathFor(d.StateDir), filepath.Join(d.StateDir, "filler")
	guest.Write(t, path, strings.Repeat("damage", 9000))
	d.Start()
	waitOutput(t, `DEGRADED +history +the file was damaged`, "corral", "status")
	guest.Must(t, os.Remove(path+".damaged"))
	if os.WriteFile(filler, make([]byte, 2<<20), 0o600) == nil {
		t.Fatal("the disk did not fill")
	}
	// It has free pages that it would use again.
	guest.Must(t, os.Rename(path, path+".old"))
	wantProcesses(t, 3205, 3)
	waitOutput(t, `DEGRADED +history .*no space left`, "sh", "-c", "corral report; corral status")
	guest.Must(t, os.Remove(filler))
	waitOutput(t, `(?s)hit +user:3205:maxproc:deny=3 .*ok +history`, "sh", "-c", "corral report; corral status")
}
