package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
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

// hasKVM asks the CPU too, since a virtual machine can have the device and no means to use it.
func hasKVM(device, proc string) bool {
	file, err := os.OpenFile(device, os.O_RDWR, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	fs, err := procfs.NewFS(proc)
	if err != nil {
		return false
	}
	cpus, _ := fs.CPUInfo()
	return len(cpus) > 0 && (slices.Contains(cpus[0].Flags, "vmx") || slices.Contains(cpus[0].Flags, "svm"))
}

// processors returns QEMU's flags for them.
func (g guest) processors() []string {
	cpus := fmt.Sprint(cmp.Or(g.parallelCPUs, 2))
	if g.oneCPU {
		cpus = "1"
	}
	if strings.Contains(g.kernelArgs, twoNodes) {
		// Newer kernels warn of a package whose CPUs are on different nodes.
		cpus += ",sockets=" + cpus
	}
	model := []string{"-cpu", "Nehalem"}
	if g.arch() == "arm64" {
		model = []string{"-machine", "virt", "-cpu", "cortex-a72"}
	}
	switch {
	case g.kvm:
		return []string{"-accel", "kvm", "-cpu", "host", "-smp", cpus}
	case g.counted:
		// An instruction is a nanosecond. Idle time passes as on the host: skipping it would end
		// timeouts while the guest waits for its disk.
		return append(model, "-accel", "tcg,thread=single", "-smp", "1", "-icount", "shift=0,sleep=on")
	case g.parallelCPUs > 0:
		return append(model, "-accel", "tcg,thread=multi", "-smp", cpus)
	}
	return append(model, "-accel", "tcg,thread=single", "-smp", cpus)
}

// emulate returns the command that runs the guest whose job is in dir.
func (g guest) emulate(ctx context.Context, dir string) *exec.Cmd {
	// A fault is printed, warnings too, and ends the guest.
	const strict = " quiet loglevel=5 panic=-1 oops=panic panic_on_warn=1 softlockup_panic=1 sysctl.kernel.panic_on_rcu_stall=1"
	// Address randomisation defeats the emulator's cache of translated code. The clock's watchdog
	// patches the scheduler's code when it gives up on the TSC, which can kill the guest.
	const always = strict + " no_timer_check tsc=nowatchdog mitigations=off norandmaps cryptomgr.notests "
	// Hardening that no program can see, and that is slow to emulate.
	const unhardened = "init_on_alloc=0 hardened_usercopy=off randomize_kstack_offset=off "
	program, console := "qemu-system-x86_64", "ttyS0"
	if g.arch() == "arm64" {
		program, console = "qemu-system-aarch64", "ttyAMA0"
	}
	words := append(g.processors(),
		"-L", filepath.Join(g.emulator, "usr/share/qemu"), "-L", filepath.Join(g.emulator, "usr/share/seabios"),
		"-nodefaults", "-no-reboot", "-display", "none", "-m", "3G",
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
