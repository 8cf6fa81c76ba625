package main

import (
	"context"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// root is a Debian system on a disk of its own. So no server is installed on the host, and none of
// the host's settings reaches a test.
type root struct {
	suites []string
	// recipe is mmdebstrap's flags.
	recipe []string
}

var servers = []string{"--variant=apt", "--include=" + strings.Join([]string{
	"systemd-sysv", "dbus", "dbus-user-session", "libpam-systemd", "kmod", "procps", "curl", "busybox-static",
	"openssh-server", "openssh-client", "cron", "sudo", "postgresql", "nginx", "podman", "crun", "uidmap", "stress-ng",
	"libnss-extrausers", "make", "tcc", "nftables", "strace", "ansible-core", "php-fpm", "systemd-oomd", "btrfs-progs",
}, ",")}

var roots = map[string]root{
	"bookworm": {[]string{"bookworm", security}, append([]string{"--include=nscd,docker.io", `--customize-hook=ln -s /dev/null "$1/etc/systemd/system/nscd.service"`}, servers...)},
	"trixie":   {[]string{"trixie"}, servers},
	// Only unpacked, since the host cannot run its installation scripts.
	"arm64": {[]string{"bookworm", security}, []string{
		"--variant=extract", "--architectures=arm64", "--include=base-files,bash,dash,coreutils,util-linux,mount,grep,sed,findutils,e2fsprogs",
		`--extract-hook=cd "$1"; echo root:x:0:0::/root:/bin/sh >etc/passwd; echo root:x:0: >etc/group`,
		`--extract-hook=cd "$1"; for dir in bin sbin lib; do cp -a --remove-destination $dir usr; rm -r $dir; ln -s usr/$dir .; done`,
	}},
}

// fetchRoot returns the path of the disk's image.
func (s *session) fetchRoot(ctx context.Context, name string) (string, error) {
	suites, recipe := roots[name].suites, roots[name].recipe
	dir, err := s.cached(fmt.Sprintf("root-%s-%08x", name, crc32.ChecksumIEEE(fmt.Append(nil, recipe))), func(dir string) error {
		sources, err := debianSources(ctx, suites...)
		if err != nil {
			return err
		}
		// In a mount namespace, so that what it mounts in the tree cannot outlive it.
		bootstrap := []string{"unshare", "--mount", "mmdebstrap", "--quiet", "--mode=root", "--dpkgopt=force-unsafe-io"}
		if _, err := output(ctx, dir, slices.Concat(bootstrap, recipe, []string{suites[0], "tree"}, sources)...); err != nil {
			return err
		}
		if _, err := output(ctx, dir, "mke2fs", "-q", "-t", "ext4", "-b", "4096", "-O", "^has_journal", "-d", "tree", "disk", "3G"); err != nil {
			return err
		}
		return os.RemoveAll(filepath.Join(dir, "tree"))
	})
	return filepath.Join(dir, "disk"), err
}
