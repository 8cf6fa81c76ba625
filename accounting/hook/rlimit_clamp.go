package hook

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"corral/bpf/account"
	"corral/internal/pins"
)

// savedRlimit is a ceiling that was Applied to one rlimit of a process, with the Soft and Hard limits
// that it replaced. A child can be forked with the ceiling before, and be recorded with the new one.
type savedRlimit = account.AccountSavedRlimit

var untouched = savedRlimit{Applied: unix.RLIM_INFINITY, AppliedBefore: unix.RLIM_INFINITY}

// clamp returns the record with another ceiling, and the rlimit that it gives a process which now
// has current. What the process has lowered by itself stays lowered.
func clamp(old savedRlimit, current unix.Rlimit, ceiling uint64) (savedRlimit, unix.Rlimit) {
	own := func(value, saved uint64) uint64 {
		if value == old.Applied || value == old.AppliedBefore {
			return max(value, saved)
		}
		return value
	}
	next := savedRlimit{Soft: own(current.Cur, old.Soft), Hard: own(current.Max, old.Hard), Applied: ceiling, AppliedBefore: old.Applied}
	if ceiling == old.Applied {
		next.AppliedBefore = old.AppliedBefore
	}
	return next, unix.Rlimit{Cur: min(next.Soft, next.Hard, ceiling), Max: min(next.Hard, ceiling)}
}

// clampRlimits saves before it sets: whatever a crash or a fork interrupts, a lowered rlimit has
// its record. For the same reason, taking a ceiling off leaves the record as it is.
func (p *Pidfd) clampRlimits(old processLimits, wanted ceilings, save func(*processLimits) error) (changed bool, err error) {
	next, changes := old, map[int]unix.Rlimit{}
	for i, resource := range rlimitResources {
		saved, number := untouched, resource.Info().Rlimit.Number
		if old.Saved&(1<<i) != 0 {
			saved = old.Rlimits[i]
		} else if wanted[i] == unix.RLIM_INFINITY {
			continue
		}
		var current unix.Rlimit
		if err := p.prlimit(number, nil, &current); err != nil {
			return false, err
		}
		saved, limit := clamp(saved, current, wanted[i])
		if limit != current {
			changes[number] = limit
		}
		if wanted[i] != unix.RLIM_INFINITY {
			next.Saved, next.Rlimits[i] = next.Saved|1<<i, saved
		}
	}
	if next != old {
		if err := save(&next); err != nil {
			return false, err
		}
	}
	for number, limit := range changes {
		failure := p.prlimit(number, &limit, nil)
		changed, err = changed || failure == nil, errors.Join(err, failure)
	}
	return changed, err
}

// prlimit takes no pidfd, so the pid is checked just before a change.
func (p *Pidfd) prlimit(number int, next, current *unix.Rlimit) error {
	if next != nil && p.Exited() {
		return os.ErrProcessDone
	}
	err := unix.Prlimit(p.PID, number, next, current)
	if err == unix.ESRCH {
		return os.ErrProcessDone
	}
	return os.NewSyscallError("prlimit", err)
}

// clockTick is the unit of the times in /proc.
const clockTick = 10 * time.Millisecond

// restoreRlimits takes the ceilings off every process that the pins in dir have a record of.
func restoreRlimits(dir string, spec *ebpf.CollectionSpec) error {
	records, err := pins.OpenMap(dir, spec.Maps[account.AccountMapHeritage])
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("restore rlimits: %w", err)
	}
	defer records.Close()
	for range ForkRaceRounds {
		again := false
		for id, limits := range pins.Entries[ProcessID, processLimits](records, &err) {
			changed, failure := restoreProcess(id, limits)
			if again = again || changed; !errors.Is(failure, os.ErrProcessDone) && failure != nil {
				err = errors.Join(err, fmt.Errorf("restore the rlimits of process %d: %w", id.Pid, failure))
			}
		}
		if !again || err != nil {
			break
		}
		time.Sleep(forkTime)
	}
	return err
}

func restoreProcess(id ProcessID, limits *processLimits) (changed bool, err error) {
	target, err := openPidfd(int(id.Pid), func() bool {
		process, err := procfs.NewProc(int(id.Pid))
		if err != nil {
			return false
		}
		stat, err := process.Stat()
		return err == nil && stat.Starttime == id.StartNs/uint64(clockTick)
	})
	if err != nil {
		return false, err
	}
	defer target.Close()
	return target.clampRlimits(*limits, noCeilings, nil)
}
