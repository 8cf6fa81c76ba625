package main

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"corral/internal/guest/job"
)

func mount(from, to, filesystem string, flags uintptr, options string) {
	must(os.MkdirAll(to, 0o755))
	if err := unix.Mount(from, to, filesystem, flags, options); err != nil {
		must(fmt.Errorf("mount %s: %w", to, err))
	}
}

const plan9 = "trans=virtio,version=9p2000.L,msize=512000"

func reachHost() {
	// The names begin with their place in the dependency order.
	modules, err := filepath.Glob("/modules/*")
	must(err)
	for _, path := range modules {
		image, err := os.ReadFile(path)
		must(err)
		// Of alternative drivers, those for another CPU refuse; a real lack fails a mount below.
		_ = unix.InitModule(image, "")
	}
	mount("host", "/host", "9p", unix.MS_RDONLY, plan9+",cache=loose")
	mount("job", job.Dir, "9p", 0, plan9)
}

// enterRoot gives the guest a root whose changes end with it.
func enterRoot(spec job.Spec) {
	const root = "/new-root"
	if spec.RootDisk == "" {
		mount("tmpfs", "/layers", "tmpfs", 0, "")
		must(os.Mkdir("/layers/upper", 0o755))
		must(os.Mkdir("/layers/work", 0o755))
		mount("overlay", root, "overlay", 0, "lowerdir=/host,upperdir=/layers/upper,workdir=/layers/work")
	} else {
		mount("devtmpfs", "/dev", "devtmpfs", 0, "")
		mount(spec.RootDisk, root, "ext4", 0, "")
		for _, dir := range spec.Shared {
			mount("/host"+dir, root+dir, "", unix.MS_BIND, "")
		}
	}
	mount(job.Dir, root+job.Dir, "", unix.MS_BIND, "")
	mount("/host"+spec.Modules, root+"/lib/modules", "", unix.MS_BIND, "")
	must(os.Chdir(root))
	must(unix.Mount(".", "/", "", unix.MS_MOVE, ""))
	must(unix.Chroot("."))
}

func mountKernelFilesystems() {
	mount("proc", "/proc", "proc", 0, "")
	mount("sysfs", "/sys", "sysfs", 0, "")
	mount("bpf", "/sys/fs/bpf", "bpf", 0, "")
	mount("securityfs", "/sys/kernel/security", "securityfs", 0, "")
	mount("debugfs", "/sys/kernel/debug", "debugfs", 0, "")
	mount("devtmpfs", "/dev", "devtmpfs", 0, "")
	mount("devpts", "/dev/pts", "devpts", 0, "ptmxmode=666")
	mount("tmpfs", "/dev/shm", "tmpfs", 0, "")
	mount("tmpfs", "/run", "tmpfs", 0, "mode=755")
	must(os.Symlink("/proc/self/fd", "/dev/fd"))
	for fd, name := range []string{"stdin", "stdout", "stderr"} {
		must(os.Symlink(fmt.Sprint("/proc/self/fd/", fd), "/dev/"+name))
	}
}

func mountCgroups(layout job.Layout) {
	const top = "/sys/fs/cgroup"
	if layout == job.V2 {
		mount("cgroup2", top, "cgroup2", 0, "")
		return
	}
	mount("tmpfs", top, "tmpfs", 0, "mode=755")
	if layout == job.V1 {
		for _, controllers := range []string{"blkio", "cpu,cpuacct", "cpuset", "devices", "freezer", "memory", "pids"} {
			mount("cgroup", filepath.Join(top, controllers), "cgroup", 0, controllers)
		}
	}
}

// leaveV1Groups starts the tests where they start without systemd. They stay in their unit.
func leaveV1Groups() {
	for _, controller := range []string{"blkio", "cpu", "devices", "memory", "pids"} {
		// A kernel may have a controller for v2 only.
		procs := filepath.Join("/sys/fs/cgroup", controller, "cgroup.procs")
		if _, err := os.Stat(procs); err == nil {
			must(os.WriteFile(procs, []byte("0"), 0))
		}
	}
}

func raiseLoopback() {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	must(err)
	loopback, err := unix.NewIfreq("lo")
	must(err)
	loopback.SetUint16(unix.IFF_UP)
	must(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback))
}
