package loader

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// foresee fills in what an exec of the file will make of the process, and returns its parent.
func foresee(exec *Exec, file int) (parent int, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", exec.TID))
	if err != nil {
		return 0, err
	}
	number := func(name string, column int) uint32 {
		_, rest, _ := strings.Cut(string(text), "\n"+name+":")
		line, _, _ := strings.Cut(rest, "\n")
		fields := append(strings.Fields(line), "", "")
		value, _ := strconv.ParseUint(fields[column], 10, 32)
		return uint32(value)
	}
	exec.PID, exec.UID, exec.GID = int(number("Tgid", 0)), number("Uid", 1), number("Gid", 1)
	if exec.Executable, err = os.Readlink(fmt.Sprint("/proc/self/fd/", file)); err != nil {
		return 0, err
	}
	exec.Executable = strings.TrimSuffix(exec.Executable, " (deleted)")
	if interpreter := interpreterOf(file); interpreter != "" {
		exec.Executable = interpreter
		return int(number("PPid", 0)), nil
	}
	var stat unix.Stat_t
	var filesystem unix.Statfs_t
	if err := unix.Fstat(file, &stat); err != nil {
		return 0, err
	}
	lends := stat.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 && number("NoNewPrivs", 0) == 0 &&
		unix.Fstatfs(file, &filesystem) == nil && filesystem.Flags&unix.ST_NOSUID == 0
	if stat.Mode&unix.S_ISUID != 0 {
		if exec.Mode |= fs.ModeSetuid; lends {
			exec.UID = stat.Uid
		}
	}
	if stat.Mode&unix.S_ISGID != 0 {
		if exec.Mode |= fs.ModeSetgid; lends && stat.Mode&unix.S_IXGRP != 0 {
			exec.GID = stat.Gid
		}
	}
	return int(number("PPid", 0)), nil
}

// interpreterOf returns "" unless the file is a script.
func interpreterOf(file int) string {
	var start [256]byte
	size, _ := unix.Pread(file, start[:], 0)
	line, isScript := bytes.CutPrefix(start[:max(size, 0)], []byte("#!"))
	line, _, _ = bytes.Cut(line, []byte("\n"))
	words := strings.Fields(string(line))
	if !isScript || len(words) == 0 {
		return ""
	}
	if resolved, err := filepath.EvalSymlinks(words[0]); err == nil {
		return resolved
	}
	return words[0]
}

// hasEnded is true of a zombie too.
func hasEnded(thread int) bool {
	_, err := os.Readlink(fmt.Sprintf("/proc/%d/cwd", thread))
	return errors.Is(err, fs.ErrNotExist)
}

func isUnder(thread int, cgroup string) bool {
	if cgroup = filepath.Join("/", cgroup); cgroup == "/" {
		return true
	}
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", thread))
	_, own, _ := strings.Cut("\n"+string(text), "\n0::")
	return strings.HasPrefix(own, cgroup+"/") || strings.HasPrefix(own, cgroup+"\n")
}

func isInUserNamespace(thread int) bool {
	own, _ := os.Readlink("/proc/self/ns/user")
	theirs, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/user", thread))
	return err == nil && theirs != own
}
