package cgroupfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Read returns the text of a cgroup's file, without the final newline.
func (m *Mount) Read(cgroup, file string) (string, error) {
	path := filepath.Join(m.Path(cgroup), file)
	text, err := ReadFile(path)
	if err != nil {
		return "", &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return strings.TrimSuffix(text, "\n"), nil
}

// Write writes to a cgroup's file in one call, as the kernel requires.
func (m *Mount) Write(cgroup, file, value string) error {
	path := filepath.Join(m.Path(cgroup), file)
	if value == "" {
		// The kernel never sees a write of no bytes.
		value = "\n"
	}
	fd, err := Open(path, unix.O_WRONLY)
	if err == nil {
		_, err = unix.Write(fd, []byte(value))
		_ = unix.Close(fd)
	}
	if err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return nil
}

// CgroupID returns the id that BPF programs see: the inode number of the directory.
func (m *Mount) CgroupID(cgroup string) (uint64, error) {
	var stat unix.Stat_t
	err := unix.Stat(m.Path(cgroup), &stat)
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		err = unix.ENOTDIR
	}
	if err != nil {
		return 0, &fs.PathError{Op: "stat", Path: m.Path(cgroup), Err: err}
	}
	return stat.Ino, nil
}

// Exists reports whether there is such a cgroup.
func (m *Mount) Exists(cgroup string) bool {
	_, err := m.CgroupID(cgroup)
	return err == nil
}

// Open avoids package os, which would register every cgroup file with the poller.
func Open(path string, flags int) (int, error) {
	for {
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0)
		if err != unix.EINTR {
			return fd, err
		}
	}
}

// ReadFile returns the bare errno.
func ReadFile(path string) (string, error) {
	fd, err := Open(path, unix.O_RDONLY)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	data := make([]byte, 0, 512)
	for {
		data = slices.Grow(data, 256)
		n, err := unix.Read(fd, data[len(data):cap(data)])
		switch {
		case err == unix.EINTR:
		case err != nil:
			return "", err
		case n == 0:
			return string(data), nil
		default:
			data = data[:len(data)+n]
		}
	}
}

// Words reads a file that lists names or numbers. One that cannot be read lists none.
func (m *Mount) Words(cgroup, file string) []string {
	text, _ := m.Read(cgroup, file)
	return strings.Fields(text)
}

// HasChildren lists no files: a directory's link count is 2 plus its subdirectories.
func (m *Mount) HasChildren(cgroup string) bool {
	var stat unix.Stat_t
	return unix.Stat(m.Path(cgroup), &stat) == nil && stat.Nlink != 2
}

// Children returns the cgroups directly beneath one, in the kernel's order.
func (m *Mount) Children(cgroup string) []string {
	if !m.HasChildren(cgroup) {
		return nil
	}
	var children []string
	for _, entry := range m.entries(cgroup) {
		if entry.IsDir() {
			children = append(children, filepath.Join("/", cgroup, entry.Name()))
		}
	}
	return children
}

// Files returns the names of a cgroup's files, in the kernel's order.
func (m *Mount) Files(cgroup string) []string {
	var names []string
	for _, entry := range m.entries(cgroup) {
		if !entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names
}

func (m *Mount) entries(cgroup string) []fs.DirEntry {
	dir, err := os.Open(m.Path(cgroup))
	if err != nil {
		return nil
	}
	defer dir.Close()
	entries, _ := dir.ReadDir(0)
	return entries
}

// Subtree returns a cgroup and all beneath it, parents first; nothing if it does not exist.
func (m *Mount) Subtree(cgroup string) []string {
	if !m.Exists(cgroup) {
		return nil
	}
	return m.appendSubtree(nil, filepath.Join("/", cgroup))
}

func (m *Mount) appendSubtree(all []string, cgroup string) []string {
	all = append(all, cgroup)
	for _, child := range m.Children(cgroup) {
		all = m.appendSubtree(all, child)
	}
	return all
}

// Stat returns the owner and mode of a cgroup's file, or with "" of its directory.
func (m *Mount) Stat(cgroup, file string) (unix.Stat_t, error) {
	var stat unix.Stat_t
	err := unix.Stat(filepath.Join(m.Path(cgroup), file), &stat)
	return stat, err
}

// HasFile reports whether the cgroup has that control file.
func (m *Mount) HasFile(cgroup, file string) bool {
	_, err := m.Stat(cgroup, file)
	return err == nil
}

// AncestorsOf lists from "/" down to the parent.
func AncestorsOf(cgroup string) []string {
	var ancestors []string
	for end := range len(cgroup) - 1 {
		if cgroup[end] == '/' {
			ancestors = append(ancestors, cgroup[:max(end, 1)])
		}
	}
	return ancestors
}

// IsWithin reports whether cgroup is top or lies beneath it. It serves for directories too.
func IsWithin(cgroup, top string) bool {
	return top == "/" || cgroup == top || strings.HasPrefix(cgroup, top+"/")
}

// ErrnoOf drops the path from an error, for a message that names the file itself.
func ErrnoOf(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	return err
}
