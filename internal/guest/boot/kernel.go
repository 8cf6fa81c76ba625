package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"corral/internal/guest/job"
)

var kernelMetapackages = map[string]string{"6.1": "linux-image-amd64", "6.12": "linux-image-6.12-amd64"}

// bootModules reach the host's files and the scratch disk. Tests can modprobe any other.
var bootModules = []string{"virtio_pci", "9pnet_virtio", "9p", "overlay", "virtio_blk", "crc32c_generic", "ext4"}

// kernel is a directory with an unpacked Debian kernel package.
type kernel string

func (k kernel) image() string   { return filepath.Join(string(k), "vmlinuz") }
func (k kernel) modules() string { return filepath.Join(string(k), "lib/modules") }

// fetchKernel unpacks the package into the cache. It is never installed on the host.
func fetchKernel(ctx context.Context, cache, series string) (kernel, error) {
	k := kernel(filepath.Join(cache, "linux-"+series))
	if _, err := os.Stat(k.image()); err == nil {
		return k, nil
	}
	meta, known := kernelMetapackages[series]
	if !known {
		return "", fmt.Errorf("no kernel series %q", series)
	}
	depends, err := output(ctx, "", "apt-cache", "depends", meta)
	if err != nil {
		return "", fmt.Errorf("the guest kernels are Debian 12 packages, and `make deps` prepares apt for them: %w", err)
	}
	found := regexp.MustCompile(`Depends: (linux-image-(\S+))`).FindStringSubmatch(depends)
	if found == nil {
		return "", fmt.Errorf("%s names no kernel", meta)
	}
	name, release, dir := found[1], found[2], string(k)
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(filepath.Join(dir, "initrd/modules"), 0o755)); err != nil {
		return "", err
	}
	const unpack = `apt-get download -qq "$1" && dpkg-deb -x ./*.deb . && rm ./*.deb && depmod -b . "$2"`
	if _, err := output(ctx, dir, "sh", "-c", unpack, "sh", name, release); err != nil {
		return "", err
	}
	if err := k.stageBootModules(ctx, release); err != nil {
		return "", err
	}
	// Last, because the image marks the directory as complete.
	return k, os.Rename(filepath.Join(dir, "boot/vmlinuz-"+release), k.image())
}

func (k kernel) stageBootModules(ctx context.Context, release string) error {
	plan, err := output(ctx, "", append([]string{"modprobe", "-d", string(k), "-S", release, "--show-depends", "-a"}, bootModules...)...)
	if err != nil {
		return err
	}
	var staged []string
	for line := range strings.Lines(plan) {
		words := strings.Fields(line)
		if len(words) < 2 || words[0] != "insmod" || slices.Contains(staged, words[1]) {
			continue
		}
		staged = append(staged, words[1])
		image, err := output(ctx, "", "xz", "--decompress", "--stdout", "--force", words[1])
		if err != nil {
			return err
		}
		name := fmt.Sprintf("%s/initrd/modules/%02d.ko", k, len(staged))
		if err := os.WriteFile(name, []byte(image), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// writeInitrd packs the boot modules and the init in work into path.
func (k kernel) writeInitrd(ctx context.Context, work, path string) error {
	// The kernel unpacks archives that follow one another.
	const pack = `set -e; (cd "$1" && find . | cpio --quiet -o -H newc); cd "$2"; echo "$3" | cpio --quiet -o -H newc`
	archive, err := exec.CommandContext(ctx, "sh", "-c", pack, "sh", filepath.Join(string(k), "initrd"), work, job.InitFile).Output()
	if err != nil {
		return fmt.Errorf("pack the initrd with cpio: %w", err)
	}
	return os.WriteFile(path, archive, 0o644)
}
