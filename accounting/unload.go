package accounting

import (
	"errors"
	"io/fs"
	"os"

	"corral/accounting/internal/kernel"
	"corral/accounting/internal/pauses"
	"corral/accounting/internal/rlimits"
	"corral/bpf/account"
	"corral/internal/pins"
	"corral/loader/cgroupfs"
)

// isPinned reports whether an Engine has left anything in that PinDir.
func isPinned(pinDir string) bool {
	_, err := os.Stat(kernel.PinDirIn(pinDir))
	return err == nil
}

// Unload undoes what an Engine with that PinDir left: it thaws, restores rlimits, and removes the
// pins. No Engine may be open on it. The settings of jails' controllers belong to package hierarchy.
func Unload(pinDir string) error {
	dir := kernel.PinDirIn(pinDir)
	thaw := func() error { return cgroupfs.DissolveLeaves(pauses.Tag(pinDir), "/") }
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return thaw()
	}
	spec, err := account.LoadAccount()
	if err == nil {
		err = kernel.FitMaps(spec.Maps, dir)
	}
	if err != nil {
		return errors.Join(err, thaw(), pins.Remove(dir))
	}
	// The pins go last: until then, children are still recorded with the rlimits that they inherit.
	return errors.Join(kernel.StopJudging(dir, spec), thaw(), rlimits.Restore(dir, spec), pins.Remove(dir))
}
