package source

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Load reads the file or directory that the user named, which must exist. With none named, it
// reads those of the defaults that exist.
func Load(named string, defaults []string, ds *Diagnostics) []File {
	if named != "" {
		return loadPath(named, ds)
	}
	var files []File
	for _, path := range defaults {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			files = append(files, loadPath(path, ds)...)
		}
	}
	return files
}

// Read reads and decodes one file.
func Read(path string, ds *Diagnostics) File {
	data, err := readBounded(path)
	switch {
	case err != nil:
		reportUnreadable(path, err, ds)
	case len(data) > MaxFileBytes:
		ds.Errorf(Position{File: path}, "file is larger than %d MiB", MaxFileBytes>>20)
	default:
		return Decode(path, data, ds)
	}
	return File{Path: path}
}

func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, MaxFileBytes+1))
}

func loadPath(path string, ds *Diagnostics) []File {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return []File{Read(path, ds)}
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		reportUnreadable(path, err, ds)
	}
	var files []File
	for _, entry := range entries {
		child := filepath.Join(path, entry.Name())
		if isBackup(entry.Name()) {
			ds.Notef(Position{File: child}, "skipped: a backup or hidden file")
		} else if info, err := os.Stat(child); err == nil && !info.Mode().IsRegular() {
			ds.Notef(Position{File: child}, "skipped: not a regular file")
		} else {
			files = append(files, Read(child, ds))
		}
	}
	return files
}

func reportUnreadable(path string, err error, ds *Diagnostics) {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	ds.Errorf(Position{File: path}, "cannot read: %v", err)
}

func isBackup(name string) bool {
	switch extension := filepath.Ext(name); extension {
	case ".rpmsave", ".rpmnew", ".rpmorig", ".bak", ".orig", ".swp":
		return true
	default:
		return strings.HasPrefix(extension, ".dpkg-") || strings.HasPrefix(extension, ".ucf-") ||
			strings.HasSuffix(name, "~") || strings.HasPrefix(name, ".") || strings.HasPrefix(name, "#")
	}
}
