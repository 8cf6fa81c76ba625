package main

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const consoleBytesShown = 4000

var (
	// QEMU can run a stale translation of code that the kernel has just patched, as it does for each
	// tracepoint. The kernel then dies on a breakpoint that is no longer there.
	errStaleBreakpoint = errors.New("the guest's kernel died on the emulator's stale int3")
	errKernelFault     = errors.New("the guest's kernel reported a fault")
)

// kernelFault matches the first line of a panic, an oops, a WARN, a lockup or an RCU stall.
var kernelFault = regexp.MustCompile(`(?m)^.*(Kernel panic|Oops|BUG:|kernel BUG at|WARNING: (CPU: |\S+ at )|Internal error:|` +
	`Unable to handle kernel|: [0-9a-f]{4} \[#\d+\]|detected (expedited )?stalls?|blocked for more than).*`)

// checkConsole goes by the first fault, of which the others are consequences.
func checkConsole(console string, emulated bool) error {
	at := kernelFault.FindStringIndex(console)
	if at == nil {
		return nil
	}
	cause := errKernelFault
	if emulated && strings.Contains(console[at[0]:at[1]], "int3: 0000") {
		cause = errStaleBreakpoint
	}
	// An init that fails says why before the kernel does.
	from := max(0, at[0]-consoleBytesShown/4)
	return fmt.Errorf("%w:\n%s", cause, console[from:min(len(console), from+2*consoleBytesShown)])
}
