package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"corral/internal/guest/job"
)

const scratchDiskBytes = 1 << 30

// boot runs script as root in a new guest and prints its output.
func (s *session) boot(ctx context.Context, g guest, script string, progress *progress) error {
	dir := filepath.Join(s.work, "job-"+g.label)
	if err := s.writeJob(ctx, dir, g, script); err != nil {
		return err
	}

	fmt.Printf("=== %s: booting Linux %s\n", g.label, g.kernel)
	started := time.Now()
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	if !g.counted {
		// A counted guest's seconds take as long as their instructions do.
		go watchPulse(ctx, filepath.Join(dir, job.PulseFile), giveUp)
	}
	emulator := g.emulate(ctx, dir)
	if needs(g.suites, "kubernetes") {
		network, stop, err := s.startControlPlane(dir)
		if err != nil {
			return err
		}
		defer stop()
		emulator.Args = append(emulator.Args, network...)
	}
	emulator.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	emulator.Stderr = os.Stderr
	printed, err := emulator.StdoutPipe()
	if err != nil {
		return err
	}
	if err := emulator.Start(); err != nil {
		return err
	}
	lines := bufio.NewScanner(printed)
	lines.Buffer(nil, 1<<24)
	for lines.Scan() {
		progress.see(lines.Text())
		if !strings.HasPrefix(lines.Text(), "=== RUN") {
			fmt.Printf("%s| %s\n", g.label, lines.Text())
		}
	}
	ended := emulator.Wait()
	fmt.Printf("=== %s: took %.0f s, and %.0f s of CPU\n", g.label, time.Since(started).Seconds(),
		(emulator.ProcessState.UserTime() + emulator.ProcessState.SystemTime()).Seconds())

	console, _ := os.ReadFile(filepath.Join(dir, "console"))
	if err := checkConsole(string(console), !g.kvm); err != nil {
		return err
	}
	status, err := os.ReadFile(filepath.Join(dir, job.StatusFile))
	if err != nil {
		return errors.Join(fmt.Errorf("the guest ended without a result; its console:\n%s",
			console[max(0, len(console)-consoleBytesShown):]), context.Cause(ctx), ended)
	}
	if string(status) != "0" {
		return fmt.Errorf("exit status %s", status)
	}
	return nil
}

func watchPulse(ctx context.Context, path string, giveUp context.CancelCauseFunc) {
	const longestBoot, longestSilence = 3 * time.Minute, 90 * time.Second
	for deadline := time.Now().Add(longestBoot); ctx.Err() == nil; time.Sleep(job.PulseInterval) {
		if info, err := os.Stat(path); err == nil {
			deadline = info.ModTime().Add(longestSilence)
		}
		if time.Now().After(deadline) {
			giveUp(errors.New("the guest hangs"))
		}
	}
}

func (s *session) writeJob(ctx context.Context, dir string, g guest, script string) error {
	source, err := os.Getwd()
	if err != nil {
		return err
	}
	built := s.builtFor(g.target())
	spec := job.Spec{
		Layout: g.layout, Modules: g.files.modules(), WorkDir: source, Script: script,
		Env: []string{
			"PATH=" + filepath.Join(built, "bin") + ":/usr/sbin:/usr/bin:/sbin:/bin",
			"HOME=/root", "CORRAL_GUEST=" + string(g.layout), "CORRAL_MACHINE=" + g.name, "CORRAL_SOURCE=" + source,
			"CORRAL_LIBCGROUP3=" + s.libcgroup3, "CORRAL_KUBERNETES=" + s.kubernetes,
			// Otherwise each command that has the race detector sleeps for a second before it exits.
			"GORACE=atexit_sleep_ms=0",
		},
	}
	if g.general {
		// Collecting is slow to emulate. The other machines keep the usual pace.
		spec.Env = append(spec.Env, "GOGC=400")
	}
	if g.rootImage != "" {
		spec.RootDisk, spec.Shared = "/dev/vdb", []string{source, built}
	}
	encoded, err := json.Marshal(spec)
	if err != nil {
		return err
	}
	disk := filepath.Join(dir, "disk")
	return errors.Join(
		os.RemoveAll(dir),
		os.Mkdir(dir, 0o755),
		os.WriteFile(filepath.Join(dir, job.SpecFile), encoded, 0o644),
		os.Link(filepath.Join(built, job.InitFile), filepath.Join(dir, job.InitFile)),
		os.WriteFile(disk, nil, 0o644),
		os.Truncate(disk, scratchDiskBytes),
		g.files.writeInitrd(ctx, built, filepath.Join(dir, "initrd")),
	)
}
