package rctl

import (
	"fmt"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Action is what happens when an amount is passed. The values 1 to 64 send that signal.
type Action uint8

// The actions other than signals.
const (
	Deny Action = lastSignal + 1 + iota
	Log
	Devctl
	Throttle
	// Exempt lifts the rules of login classes, and on a jail those of patterns too. It has no amount.
	Exempt
)

// The C library keeps signals 32 and 33 for itself, so they have no name.
const (
	firstRealTimeSignal = 34
	lastSignal          = 64
)

// actionNames is indexed by Action.
var actionNames = func() []string {
	names := make([]string, Exempt+1)
	for signal := 1; signal < firstRealTimeSignal; signal++ {
		names[signal] = strings.ToLower(unix.SignalName(syscall.Signal(signal)))
	}
	for signal := firstRealTimeSignal + 1; signal < lastSignal; signal++ {
		names[signal] = fmt.Sprintf("sigrtmin+%d", signal-firstRealTimeSignal)
	}
	names[firstRealTimeSignal], names[lastSignal] = "sigrtmin", "sigrtmax"
	names[Deny], names[Log], names[Devctl], names[Throttle], names[Exempt] = "deny", "log", "devctl", "throttle", "exempt"
	return names
}()

var signalAliases = func() map[string]syscall.Signal {
	aliases := map[string]syscall.Signal{"sigiot": unix.SIGABRT, "sigcld": unix.SIGCHLD, "sigpoll": unix.SIGIO}
	for signal := firstRealTimeSignal; signal < lastSignal; signal++ {
		aliases[fmt.Sprintf("sigrtmax-%d", lastSignal-signal)] = syscall.Signal(signal)
	}
	return aliases
}()

// SignalAction returns the action that sends signal.
func SignalAction(signal syscall.Signal) Action { return Action(signal) }

// Signal returns the signal that the action sends, if it sends one.
func (a Action) Signal() (syscall.Signal, bool) {
	if a == 0 || a > lastSignal {
		return 0, false
	}
	return syscall.Signal(a), true
}

// Binds reports whether the action does more to a process than tell of it.
func (a Action) Binds() bool { return a != Log && a != Devctl && a != Exempt }

func (a Action) String() string { return actionNames[a] }

// ParseAction reads the name of an action or a signal, in any case.
func ParseAction(word string) (Action, error) {
	lower := strings.ToLower(word)
	if signal, isAlias := signalAliases[lower]; isAlias {
		return SignalAction(signal), nil
	}
	if slices.Contains([]string{"sigemt", "siginfo", "sigthr"}, lower) {
		return 0, Refuse(NotSupported, "Linux has no signal %s", lower)
	}
	if slices.Contains(actionNames, "sig"+lower) {
		return 0, Refuse(Invalid, "unknown action %q; did you mean %q?", word, "sig"+lower)
	}
	index, err := keyword("action", word, actionNames)
	return Action(index), err
}
