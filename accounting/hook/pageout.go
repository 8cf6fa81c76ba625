package hook

import (
	"os"
	"slices"
	"unsafe"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Each mapping is paged out in steps, so that little more goes than has to.
const (
	minPageOutStep = 4 << 20
	maxPageOutStep = 1 << 30
	stepsPerArea   = 32
)

// PageOut reclaims the process's memory, from its largest mappings first, until enough says so.
// Locked and shared pages stay, and so do anonymous ones where there is no swap.
func (p *Pidfd) PageOut(enough func() bool) error {
	process, err := procfs.NewProc(p.PID)
	if err != nil {
		return os.ErrProcessDone
	}
	areas, err := process.ProcMaps()
	if err != nil {
		return os.ErrProcessDone
	}
	size := func(area *procfs.ProcMap) uintptr { return area.EndAddr - area.StartAddr }
	areas = slices.DeleteFunc(areas, func(area *procfs.ProcMap) bool { return !area.Perms.Read })
	slices.SortFunc(areas, func(a, b *procfs.ProcMap) int { return int(size(b)) - int(size(a)) })
	for _, area := range areas {
		step := min(max(minPageOutStep, size(area)/stepsPerArea&^(minPageOutStep-1)), maxPageOutStep)
		for start := area.StartAddr; start < area.EndAddr; start += step {
			if enough() {
				return nil
			}
			span := unix.RemoteIovec{Base: start, Len: int(min(step, area.EndAddr-start))}
			_, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE,
				uintptr(p.fd), uintptr(unsafe.Pointer(&span)), 1, unix.MADV_PAGEOUT, 0, 0)
			switch errno {
			case unix.ESRCH:
				return os.ErrProcessDone
			case unix.EPERM, unix.EACCES, unix.ENOSYS:
				return os.NewSyscallError("process_madvise", errno)
			}
		}
	}
	return nil
}
