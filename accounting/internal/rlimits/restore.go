package rlimits

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"

	"corral/accounting/action"
	"corral/accounting/internal/kernel"
	"corral/bpf/account"
	"corral/internal/pins"
)

// clockTick is the unit of the times in /proc.
const clockTick = 10 * time.Millisecond

// Restore takes the ceilings off every process that the pins in dir have a record of.
func Restore(dir string, spec *ebpf.CollectionSpec) error {
	records, err := pins.OpenMap(dir, spec.Maps[account.AccountMapHeritage])
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("restore rlimits: %w", err)
	}
	defer records.Close()
	for range kernel.ForkRaceRounds {
		again := false
		for id, inherited := range pins.Entries[kernel.ProcessID, kernel.Inheritance](records, &err) {
			changed, failure := restoreProcess(id, inherited)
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

func restoreProcess(id kernel.ProcessID, inherited *kernel.Inheritance) (changed bool, err error) {
	target, err := action.Acquire(int(id.Pid), func() bool {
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
	return clampRlimits(target, *inherited, noCeilings, nil)
}
