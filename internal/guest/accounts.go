//go:build guest

package guest

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// AddUser adds an account and its private group, both numbered id, until the test ends.
func AddUser(t testing.TB, name string, id uint32) {
	t.Helper()
	AddGroup(t, name, id)
	prependLine(t, "/etc/passwd", fmt.Sprintf("%s:x:%d:%d::/tmp:/bin/sh\n", name, id, id))
}

// AddGroup adds a group until the test ends.
func AddGroup(t testing.TB, name string, gid uint32, members ...string) {
	t.Helper()
	prependLine(t, "/etc/group", fmt.Sprintf("%s:x:%d:%s\n", name, gid, strings.Join(members, ",")))
}

// As returns a command that runs with id as its uid and gid.
func As(id uint32, name string, args ...string) *exec.Cmd {
	command := exec.Command(name, args...)
	command.Dir = "/"
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: id, Gid: id}}
	return command
}

// prependLine puts the line first, where it shadows an account of the host with that name or id.
func prependLine(t testing.TB, path, line string) {
	t.Helper()
	rewrite := func(edit func(string) string) {
		Must(t, os.Rename(Write(t, path+"+", edit(Read(t, path)+"\n")), path))
	}
	rewrite(func(text string) string { return line + text })
	t.Cleanup(func() { rewrite(func(text string) string { return strings.Replace(text, line, "", 1) }) })
}
