package kernel

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/cilium/ebpf"

	"corral/bpf/account"
	"corral/internal/pins"
)

func PinDirIn(daemonDir string) string {
	if daemonDir == "" {
		return ""
	}
	return filepath.Join(daemonDir, "account")
}

// pinOptions rebuilds the maps that refer to one another together. What only the daemon knew,
// process rules and the rlimits to restore, outlives such a rebuild. So do the classes: NSS may be slow.
var pinOptions = pins.Options{
	Private:   []string{account.AccountMapEdits, account.AccountMapGlances, account.AccountMapMemoryUsages, account.AccountMapInquiries, account.AccountMapObjectCounts},
	Dependent: []string{account.AccountMapForkReservations, account.AccountMapBatches, account.AccountMapBirths},
	Together:  true,
	Apart: []string{
		account.AccountMapHeritage, account.AccountMapLimits, account.AccountMapRules,
		account.AccountMapMeters, account.AccountMapEvents, account.AccountMapInherited, account.AccountMapNamedUsers,
		account.AccountMapExemptions, account.AccountMapTallies, account.AccountMapUidRanges,
		account.AccountMapMembers, account.AccountMapNamedClasses,
	},
}

// StopJudging ends every rule at once. The kernel detaches unpinned programs later, one by one,
// and those that deny would refuse every process that the others no longer count.
func StopJudging(dir string, spec *ebpf.CollectionSpec) error {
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
	settings, _ := Lookup[account.AccountSettings](pinned, uint32(0))
	clear(settings.Ruled[:])
	return pinned.Put(uint32(0), &settings)
}
