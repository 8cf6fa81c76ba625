package proc

import (
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Activity tells whether a look at every process could find that any has run. The zero value is ready.
type Activity struct{ seen time.Duration }

// HasGrown reports whether other processes have used that much CPU time since it last said so.
func (a *Activity) HasGrown(by time.Duration) bool {
	var own unix.Timespec
	fs, err := procfs.NewDefaultFS()
	if err != nil || unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &own) != nil {
		return true
	}
	stat, err := fs.Stat()
	all := stat.CPUTotal
	others := time.Duration((all.User+all.Nice+all.System+all.IRQ+all.SoftIRQ)*float64(time.Second)) - time.Duration(own.Nano())
	// The machine's count goes by ticks, so it can fall behind this process's.
	if a.seen = min(a.seen, others); err == nil && others-a.seen < by {
		return false
	}
	a.seen = others
	return true
}
