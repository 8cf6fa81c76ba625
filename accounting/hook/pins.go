package hook

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
	"corral/internal/pins"
)

func pinDirIn(daemonDir string) string {
	if daemonDir == "" {
		return ""
	}
	return filepath.Join(daemonDir, "account")
}

// pinOptions rebuilds the maps that refer to one another together. What only the daemon knew,
// process rules and the rlimits to restore, outlives such a rebuild. So do the classes: NSS may be slow.
var pinOptions = pins.Options{
	Private: []string{
		account.AccountMapEdits, account.AccountMapGlances, account.AccountMapMemoryUsages, account.AccountMapInquiries, account.AccountMapObjectCounts,
		account.AccountMapTurns, account.AccountMapJailNames, account.AccountMapNewJails, account.AccountMapEndings, account.AccountMapNodeUnits, account.AccountMapRlimitsSet,
	},
	Dependent: []string{account.AccountMapForkReservations, account.AccountMapBatches, account.AccountMapBirths},
	Together:  true,
	Apart: []string{
		account.AccountMapHeritage, account.AccountMapLimits, account.AccountMapRules,
		account.AccountMapMeters, account.AccountMapEvents, account.AccountMapInherited, account.AccountMapNamedUsers,
		account.AccountMapExemptions, account.AccountMapTallies, account.AccountMapUidRanges,
		account.AccountMapMembers, account.AccountMapClassLists, account.AccountMapGoneJails, account.AccountMapNamedClasses, account.AccountMapPodNamespaces,
	},
}

// stopEnforcing ends every rule at once. The kernel detaches unpinned programs later, one by one,
// and those that deny would refuse every process that the others no longer count.
func stopEnforcing(dir string, spec *ebpf.CollectionSpec) error {
	pinned, err := pins.OpenMap(dir, spec.Maps[account.AccountMapSettings])
	if errors.Is(err, ebpf.ErrMapIncompatible) {
		return pins.Zero(dir, account.AccountMapSettings)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("switch the rules off: %w", err)
	}
	defer pinned.Close()
	settings, _ := lookup[account.AccountSettings](pinned, uint32(0))
	clear(settings.Ruled[:])
	return pinned.Put(uint32(0), &settings)
}

// fitMaps sizes the maps for this host, and for those that are pinned in dir.
func fitMaps(maps map[string]*ebpf.MapSpec, dir string) error {
	pins.FitMaps(maps, dir, 4, account.AccountMapProcesses, account.AccountMapThreads, account.AccountMapHeritage, account.AccountMapInherited)
	pins.FitMaps(maps, dir, 2, account.AccountMapAccounts, account.AccountMapMeters, account.AccountMapMembers)
	cpus, err := ebpf.PossibleCPU()
	maps[account.AccountMapBatches].MaxEntries = uint32(cpus) * uint32(account.AccountBatchLayoutBATCHES_PER_CPU)
	return err
}

// IsPinned reports whether a Kernel has left anything in that PinDir.
func IsPinned(pinDir string) bool {
	_, err := os.Stat(pinDirIn(pinDir))
	return err == nil
}

// Unload ends the rules that a Kernel with that PinDir left, calls thaw, restores rlimits, and removes the pins.
func Unload(pinDir string, thaw func() error) error {
	if !IsPinned(pinDir) {
		return thaw()
	}
	dir := pinDirIn(pinDir)
	spec, err := account.LoadAccount()
	if err == nil {
		err = fitMaps(spec.Maps, dir)
	}
	if err != nil {
		return errors.Join(err, thaw(), pins.Remove(dir))
	}
	// The pins go last: until then, children are still recorded with the rlimits that they inherit.
	return errors.Join(stopEnforcing(dir, spec), thaw(), restoreRlimits(dir, spec), pins.Remove(dir))
}
