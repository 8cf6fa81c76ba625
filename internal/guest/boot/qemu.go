package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"corral/internal/guest/job"
)

const (
	qemu             = "qemu-system-x86_64"
	scratchDiskBytes = 1 << 30
	consoleTailBytes = 4000
)

// QEMU's two threads can run a stale translation of code that the kernel has just patched, as it
// does for each tracepoint. The kernel then crashes or hangs on a breakpoint that is no longer there.
var errKernelDied = errors.New("the guest's kernel crashed or hung")

// boot runs script as root in a new guest and prints its output.
func boot(ctx context.Context, c configuration, work, script string, timeout time.Duration, results *tally) error {
	if _, err := exec.LookPath(qemu); err != nil {
		return fmt.Errorf("kernel tests need QEMU, which `make deps` installs: %w", err)
	}
	cache, lock, err := lockCache()
	if err != nil {
		return err
	}
	defer lock.Close()
	k, err := fetchKernel(ctx, cache, c.kernel)
	if err != nil {
		return err
	}
	dir := filepath.Join(work, string(c.layout))
	if err := writeJob(ctx, dir, work, k, c.layout, script); err != nil {
		return err
	}

	fmt.Printf("=== guest: %s on Linux %s\n", c.layout, c.kernel)
	started := time.Now()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	go watchPulse(ctx, filepath.Join(dir, job.PulseFile), giveUp)
	machine := exec.CommandContext(ctx, qemu, qemuArguments(dir, k, c.kernelArgs)...)
	machine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	machine.Stderr = os.Stderr
	serial, err := machine.StdoutPipe()
	if err != nil {
		return err
	}
	if err := machine.Start(); err != nil {
		return err
	}
	lines := bufio.NewScanner(serial)
	lines.Buffer(nil, 1<<24)
	for lines.Scan() {
		results.see(c, lines.Text())
		if !strings.HasPrefix(lines.Text(), "=== RUN") {
			fmt.Println(lines.Text())
		}
	}
	ended := machine.Wait()
	fmt.Printf("=== guest: %s took %.0f s\n", c.layout, time.Since(started).Seconds())

	status, err := os.ReadFile(filepath.Join(dir, job.StatusFile))
	if err != nil {
		console, _ := os.ReadFile(filepath.Join(dir, "console"))
		if bytes.Contains(console, []byte("Kernel panic")) && !bytes.Contains(console, []byte("goroutine ")) {
			giveUp(errKernelDied)
		}
		return errors.Join(fmt.Errorf("the guest ended without a result; its console:\n%s",
			console[max(0, len(console)-consoleTailBytes):]), context.Cause(ctx), ended)
	}
	if string(status) != "0" {
		return fmt.Errorf("exit status %s", status)
	}
	return nil
}

func watchPulse(ctx context.Context, path string, giveUp context.CancelCauseFunc) {
	const longestBoot, longestSilence = 2 * time.Minute, 30 * time.Second
	for deadline := time.Now().Add(longestBoot); ctx.Err() == nil; time.Sleep(job.PulseInterval) {
		if info, err := os.Stat(path); err == nil {
			deadline = info.ModTime().Add(longestSilence)
		}
		if time.Now().After(deadline) {
			giveUp(errKernelDied)
		}
	}
}

// lockCache lets one guest run at a time: two emulated machines starve each other into timeouts.
func lockCache() (string, *os.File, error) {
	home, err := os.UserCacheDir()
	if err != nil {
		return "", nil, err
	}
	cache := filepath.Join(home, "corral")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", nil, err
	}
	lock, err := os.Create(filepath.Join(cache, "guest.lock"))
	if err != nil {
		return "", nil, err
	}
	return cache, lock, syscall.Flock(int(lock.Fd()), syscall.LOCK_EX)
}

func writeJob(ctx context.Context, dir, work string, k kernel, layout job.Layout, script string) error {
	cwd, err := os.Getwd()
	if err != nil {
		return err
	}
	spec, err := json.Marshal(job.Spec{
		Layout: layout, Modules: k.modules(), WorkDir: cwd, Script: script,
		Env: []string{
			"PATH=" + filepath.Join(work, "bin") + ":/usr/sbin:/usr/bin:/sbin:/bin",
			"HOME=/root", "CORRAL_GUEST=" + string(layout), "CORRAL_SOURCE=" + cwd,
		},
	})
	if err != nil {
		return err
	}
	disk := filepath.Join(dir, "disk")
	return errors.Join(
		os.RemoveAll(dir),
		os.Mkdir(dir, 0o755),
		os.WriteFile(filepath.Join(dir, job.SpecFile), spec, 0o644),
		os.Link(filepath.Join(work, job.InitFile), filepath.Join(dir, job.InitFile)),
		os.WriteFile(disk, nil, 0o644),
		os.Truncate(disk, scratchDiskBytes),
		k.writeInitrd(ctx, work, filepath.Join(dir, "initrd")),
	)
}

func qemuArguments(dir string, k kernel, kernelArgs string) []string {
	// Address randomisation defeats the emulator's cache of translated code. The clock's watchdog
	// patches the scheduler's code when it gives up on the TSC, which can kill the guest.
	const always = "console=ttyS0 quiet panic=-1 oops=panic softlockup_panic=1 no_timer_check tsc=nowatchdog mitigations=off norandmaps cryptomgr.notests "
	return []string{
		"-nodefaults", "-no-reboot", "-display", "none",
		"-accel", "tcg,thread=multi", "-cpu", "Nehalem", "-smp", "2", "-m", "3G",
		"-kernel", k.image(), "-initrd", filepath.Join(dir, "initrd"), "-append", always + kernelArgs,
		"-serial", "file:" + filepath.Join(dir, "console"), "-serial", "stdio",
		"-drive", "if=virtio,format=raw,cache=unsafe,file=" + filepath.Join(dir, "disk"),
		"-virtfs", "local,mount_tag=host,path=/,readonly=on,security_model=none,multidevs=remap",
		"-virtfs", "local,mount_tag=job,security_model=none,path=" + dir,
	}
}
