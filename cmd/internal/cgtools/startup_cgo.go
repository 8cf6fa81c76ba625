//go:build cgo

package cgtools

/*
#cgo LDFLAGS: -Wl,--wrap=mmap -Wl,--wrap=pthread_create
#include "startup.h"
*/
import "C"

import (
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// startup.c hides the Go runtime from a tool's caller. Under a limit that is too tight for the runtime,
// it says so in a sentence.

// The signal that a parent's death sends is set on the first thread alone, so that one calls exec.
func init() {
	if filepath.Base(os.Args[0]) == "cgexec" || len(os.Args) > 1 && os.Args[1] == "cgexec" {
		runtime.LockOSThread()
	}
}

// execAsStarted is execvp for cgexec, with the signal dispositions and mask, rlimits, descriptors and
// environment that this process was started with.
func execAsStarted(args []string) error {
	argv := make([]*C.char, len(args)+1)
	for i, arg := range args {
		argv[i] = C.CString(arg)
	}
	return syscall.Errno(C.exec_as_started(&argv[0]))
}
