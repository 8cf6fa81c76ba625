package accounting

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/prometheus/procfs"

	"corral/accounting/action"
	"corral/bpf/account"
	"corral/loader/hierarchy"
	"corral/loader/pins"
)

// clockTick is the unit of the times in /proc.
const clockTick = 10 * time.Millisecond

// Unload undoes what an Engine with that PinDir left: it thaws, restores rlimits, and removes the
// pins. No Engine may be open on it. The settings of jails' controllers belong to package hierarchy.
func Unload(pinDir string) error {
	// The pins go last: until then, children are still recorded with the rlimits that they inherit.
	return errors.Join(hierarchy.DissolveLeaves(pauseTag(pinDir), "/"), restoreRlimits(pinDirIn(pinDir)), pins.Remove(pinDirIn(pinDir)))
}

func restoreRlimits(dir string) error {
	spec, err := account.LoadAccount()
	if err != nil {
		return err
	}
	records, err := pins.OpenMap(dir, spec.Maps[account.AccountMapHeritage])
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("restore rlimits: %w", err)
	}
	defer records.Close()
	for range forkRaceRounds {
		again := false
		for id, inherited := range entries[processID, heritage](records, &err) {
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

func restoreProcess(id processID, inherited *heritage) (changed bool, err error) {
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
