package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// fetchEmulator unpacks QEMU 10, and whatever the host lacks for it.
func (s *session) fetchEmulator(ctx context.Context) (string, error) {
	return s.cached("qemu", func(dir string) error {
		a, err := openArchive(ctx, dir, "amd64", "bookworm", security, "bookworm-backports")
		if err != nil {
			return err
		}
		return a.unpack(ctx, "install", "--download-only", "--reinstall", "--no-install-recommends", "-t", "bookworm-backports",
			"qemu-system-x86", "qemu-system-arm", "qemu-system-common", "qemu-system-data", "seabios")
	})
}

// emulate returns the command that runs the guest whose job is in dir.
func (g guest) emulate(ctx context.Context, dir string) *exec.Cmd {
	// Address randomisation defeats the emulator's cache of translated code. The clock's watchdog
	// patches the scheduler's code when it gives up on the TSC, which can kill the guest.
	const always = " quiet panic=-1 oops=panic softlockup_panic=1 no_timer_check tsc=nowatchdog mitigations=off norandmaps cryptomgr.notests "
	// Hardening that no program can see, and that is slow to emulate.
	const unhardened = "init_on_alloc=0 hardened_usercopy=off randomize_kstack_offset=off "
	program, console, hardware := "qemu-system-x86_64", "ttyS0", []string{"-cpu", "Nehalem"}
	if g.arch() == "arm64" {
		program, console, hardware = "qemu-system-aarch64", "ttyAMA0", []string{"-machine", "virt", "-cpu", "cortex-a72"}
	}
	threads, cpus := "single", 2
	if g.parallelCPUs > 0 {
		threads, cpus = "multi", g.parallelCPUs
	}
	words := append(hardware,
		"-L", filepath.Join(g.emulator, "usr/share/qemu"), "-L", filepath.Join(g.emulator, "usr/share/seabios"),
		"-nodefaults", "-no-reboot", "-display", "none",
		"-accel", "tcg,thread="+threads, "-smp", fmt.Sprint(cpus), "-m", "3G",
		"-kernel", g.files.image(), "-initrd", filepath.Join(dir, "initrd"), "-append", "console="+console+always+unhardened+g.kernelArgs,
		"-serial", "file:"+filepath.Join(dir, "console"),
		// The emulator polls two descriptors for each port, whenever the guest sets a timer.
		"-chardev", "stdio,id=output", "-device", "virtio-serial-pci,max_ports=1", "-device", "virtconsole,chardev=output",
		"-drive", "if=virtio,format=raw,cache=unsafe,file="+filepath.Join(dir, "disk"),
		"-virtfs", "local,mount_tag=host,path=/,readonly=on,security_model=none,multidevs=remap",
		"-virtfs", "local,mount_tag=job,security_model=none,path="+dir,
	)
	if g.rootImage != "" {
		words = append(words, "-drive", "if=virtio,format=raw,snapshot=on,file="+g.rootImage)
	}
	command := exec.CommandContext(ctx, filepath.Join(g.emulator, "usr/bin", program), words...)
	libraries := filepath.Join(g.emulator, "usr/lib/x86_64-linux-gnu")
	command.Env = append(os.Environ(), "QEMU_MODULE_DIR="+filepath.Join(libraries, "qemu"),
		"LD_LIBRARY_PATH="+libraries+":"+filepath.Join(g.emulator, "lib/x86_64-linux-gnu"))
	return command
}
