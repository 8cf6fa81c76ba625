package cgtools

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"golang.org/x/sys/unix"
)

// The exit statuses, which are libcgroup's error numbers modulo 256.
const (
	statusNoGroup      = 82
	statusNoController = 84
	statusNotAllowed   = 87
	statusInvalid      = 91
	statusFailed       = 93
	statusNoParameter  = 95
	statusOther        = 96
	statusBadRules     = 99
	statusBadConfig    = 104
	statusUnmappable   = 111
	statusUsage        = 129
	statusGaveUp       = 255
)

// reasons are libcgroup's words for its errors, which callers match on.
var reasons = map[int]string{
	statusNoGroup:      "Cgroup does not exist",
	statusNoController: "Cgroup one of the needed subsystems is not mounted",
	statusNotAllowed:   "Cgroup, operation not allowed",
	statusInvalid:      "Cgroup invalid operation",
	statusFailed:       "Cgroup operation failed",
	statusNoParameter:  "Cgroup, requested group parameter does not exist",
	statusBadRules:     "Cgroup parsing failed",
	statusBadConfig:    "Failed to parse config file",
}

// usageHints are how each tool answers a bad command line, stray quotes included.
var usageHints = map[string]string{
	"cgcreate": "-h", "cgexec": "--help", "cgset": "--help'", "cgxset": "--help'", "cgdelete": "--help'", "cgclassify": "'-h'", "cgconfigparser": "'-h'",
}

type failure struct {
	error
	status int
}

func (f failure) Unwrap() error { return f.error }

func failf(status int, format string, args ...any) error {
	return failure{fmt.Errorf(format, args...), status}
}

// headed is an error with the line that libcgroup prints for it. The cause goes on the next line.
type headed struct {
	error
	heading string
}

func (h headed) Unwrap() error { return h.error }

// head leaves alone an error that has its heading, or is nil.
func head(err error, format string, args ...any) error {
	if _, has := errors.AsType[headed](err); has || err == nil {
		return err
	}
	return headed{err, fmt.Sprintf(format, args...)}
}

// Usagef returns the error for a bad command line.
func Usagef(format string, args ...any) error { return failf(statusUsage, format, args...) }

// Misuse is a bad command line, for which libcgroup has a line of its own.
func Misuse(heading, format string, args ...any) error {
	return headed{Usagef(format, args...), heading}
}

func leaves(err error) (all []error) {
	joined, is := err.(interface{ Unwrap() []error })
	if !is {
		return []error{err}
	}
	for _, each := range joined.Unwrap() {
		all = append(all, leaves(each)...)
	}
	return all
}

// Status returns the exit status for a tool's error; of several, the first decides.
func Status(err error) int {
	err = leaves(err)[0]
	if f, ok := errors.AsType[failure](err); ok {
		return f.status
	}
	if errors.Is(err, fs.ErrPermission) {
		return statusNotAllowed
	}
	return statusOther
}

// Report prints each error as libcgroup does, and then its cause.
func Report(out io.Writer, tool string, err error) {
	for _, each := range leaves(err) {
		if h, has := errors.AsType[headed](each); has {
			fmt.Fprintln(out, h.heading)
		} else if Status(each) == statusUsage {
			fmt.Fprintln(out, UsageHint(tool))
		}
		for line := range strings.SplitSeq(inLibcWords(each.Error()), "\n") {
			fmt.Fprintf(out, "%s: %s\n", tool, line)
		}
	}
}

// UsageHint is libcgroup's line for a bad command line.
func UsageHint(tool string) string {
	flag, known := usageHints[tool]
	if !known {
		flag = "-h'"
	}
	return fmt.Sprintf("Wrong input parameters, try %s %s for more information.", tool, flag)
}

// reasonOf gives libcgroup's words for an error.
func reasonOf(err error) string {
	if reason, known := reasons[Status(err)]; known {
		return reason
	}
	return strerrorOf(err)
}

// strerrorOf finds the errno also in a diagnostic, which has only text.
func strerrorOf(err error) string {
	errno, found := errors.AsType[unix.Errno](err)
	for each := unix.EHWPOISON; !found && each > 0; each-- {
		errno, found = each, strings.Contains(err.Error(), ": "+each.Error())
	}
	if !found {
		return reasons[statusFailed]
	}
	return strerror(errno)
}

// strerror relies on Go's texts being the C library's, but for the first letter.
func strerror(errno unix.Errno) string { return strings.ToUpper(errno.Error()[:1]) + errno.Error()[1:] }

func inLibcWords(text string) string {
	for errno := unix.EPERM; errno <= unix.EHWPOISON; errno++ {
		text = strings.ReplaceAll(text, ": "+errno.Error(), ": "+strerror(errno))
	}
	return text
}

// IsWorded reports whether an error has a line and an exit status of libcgroup's.
func IsWorded(err error) bool { return errors.As(err, new(headed)) }
