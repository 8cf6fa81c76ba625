package matcher

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"corral/bpf/classify"
	"corral/internal/proc"
)

// GivenPath returns the path that a process passed to exec, which the kernel leaves on its
// stack after the environment. It returns "" where the kernel's matcher would see none.
func GivenPath(thread int, address uint64) string {
	var buffer [len(classify.ClassifyGivenPath{}.Text) - 1]byte
	local := unix.Iovec{Base: &buffer[0]}
	local.SetLen(len(buffer))
	n, err := unix.ProcessVMReadv(thread, []unix.Iovec{local}, []unix.RemoteIovec{{Base: uintptr(address), Len: len(buffer)}}, 0)
	if err != nil {
		return ""
	}
	if path, _, whole := bytes.Cut(buffer[:n], []byte{0}); whole {
		return string(path)
	}
	return ""
}

// Unreadable stands for the path given to an exec that cannot be looked into.
const Unreadable = "\x00"

// CurrentCall returns the number and the arguments of the system call that a thread sleeps in.
func CurrentCall(thread int) []string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", thread))
	return strings.Fields(string(text))
}

// ExecArgumentAt returns which argument of a system call is the program's path, or 0.
func ExecArgumentAt(call string) int {
	const execve32 = 11
	switch number, _ := strconv.Atoi(call); number {
	case unix.SYS_EXECVE, execve32:
		return 1
	case unix.SYS_EXECVEAT:
		return 2
	}
	return 0
}

// ExecArgument returns the path that a thread has given to the exec in which it waits.
func ExecArgument(ctx context.Context, thread int) (given string, isExecing bool) {
	fields := CurrentCall(thread)
	// The event comes before the thread sleeps.
	for pause := 10 * time.Microsecond; slices.Equal(fields, []string{"running"}) && ctx.Err() == nil; pause *= 2 {
		proc.Sleep(ctx, pause)
		fields = CurrentCall(thread)
	}
	if len(fields) < 3 {
		return Unreadable, ctx.Err() == nil
	}
	at := ExecArgumentAt(fields[0])
	if at == 0 {
		return "", false
	}
	address, _ := strconv.ParseUint(fields[at], 0, 64)
	directory, _ := strconv.ParseUint(fields[1], 0, 64)
	if given = GivenPath(thread, address); at == 2 && int32(directory) != unix.AT_FDCWD && !strings.HasPrefix(given, "/") {
		return "", true
	}
	return given, true
}
