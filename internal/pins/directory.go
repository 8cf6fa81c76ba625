package pins

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

var kinds = []string{"links", "progs", "maps", "layout"}

// MakeDir makes a directory in bpffs that only root can enter.
func MakeDir(dir string) error {
	if !onBPFFS(dir) {
		return fmt.Errorf("%s is not on a BPF filesystem; mount one with `mount -t bpf bpf /sys/fs/bpf`", dir)
	}
	return os.MkdirAll(dir, 0o700)
}

// onBPFFS judges a directory that does not exist yet by its nearest ancestor.
func onBPFFS(dir string) bool {
	var filesystem unix.Statfs_t
	for unix.Statfs(dir, &filesystem) != nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
	}
	return uint32(filesystem.Type) == unix.BPF_FS_MAGIC
}

// OpenMap opens one pinned map, if it has the spec's layout.
func OpenMap(dir string, spec *ebpf.MapSpec) (*ebpf.Map, error) {
	s := Set{dir: dir}
	if layout, err := os.Readlink(s.path("layout", spec.Name)); err != nil {
		return nil, err
	} else if layout != fingerprint(spec) {
		return nil, fmt.Errorf("pinned map %s: %w", spec.Name, ebpf.ErrMapIncompatible)
	}
	return ebpf.LoadPinnedMap(s.path("maps", spec.Name), nil)
}

// Zero zeroes the first value of a pinned array, whatever its layout.
func Zero(dir, name string) error {
	s := Set{dir: dir}
	array, err := ebpf.LoadPinnedMap(s.path("maps", name), nil)
	if err != nil {
		return err
	}
	defer array.Close()
	return array.Put(uint32(0), make([]byte, array.ValueSize()))
}

// Remove unpins what Load put in dir, and nothing else. The kernel detaches a program once
// nobody holds its link.
func Remove(dir string) error {
	if dir == "" || !onBPFFS(dir) {
		return nil
	}
	for _, kind := range kinds {
		if err := os.RemoveAll(filepath.Join(dir, kind)); err != nil {
			return err
		}
	}
	if err := os.Remove(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
