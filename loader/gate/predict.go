package gate

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"corral/internal/proc"
	"corral/loader/cgroupfs"
)

// predictExec fills in what an exec of the file will make of the process, and returns its parent.
func predictExec(exec *Exec, file int) (parent int, err error) {
	status, err := proc.ReadStatus(exec.TID)
	if err != nil {
		return 0, err
	}
	exec.PID, exec.UID, exec.GID = status.TGID, status.UIDs[1], status.GIDs[1]
	if exec.Executable, err = os.Readlink(fmt.Sprint("/proc/self/fd/", file)); err != nil {
		return 0, err
	}
	exec.Executable = strings.TrimSuffix(exec.Executable, " (deleted)")
	if interpreter := interpreterOf(file); interpreter != "" {
		exec.Executable = interpreter
		return status.PPID, nil
	}
	var stat unix.Stat_t
	var filesystem unix.Statfs_t
	if err := unix.Fstat(file, &stat); err != nil {
		return 0, err
	}
	lends := stat.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 && !status.NoNewPrivs &&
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
	return status.PPID, nil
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
	own, _ := cgroupfs.CgroupsOf(thread)
	return cgroupfs.IsWithin(own[0], cgroup)
}

func isInUserNamespace(thread int) bool {
	own, _ := os.Readlink("/proc/self/ns/user")
	theirs, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/user", thread))
	return err == nil && theirs != own
}
