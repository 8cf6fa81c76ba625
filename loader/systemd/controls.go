package systemd

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const controlsInterval = 2 * time.Second

// followControls notices `systemctl set-property`, for which systemd sends no signal. Each call
// replaces a file in the unit's directory, and few units have one.
func (k *Keeper) followControls() {
	var before map[string]time.Time
	for tick := time.Tick(controlsInterval); k.ctx.Err() == nil; <-tick {
		now, changed := map[string]time.Time{}, false
		for _, top := range []string{persistentControl, runtimeControl, transientUnits} {
			entries, _ := os.ReadDir(top)
			for _, entry := range slices.DeleteFunc(entries, func(entry os.DirEntry) bool { return !entry.IsDir() }) {
				dir := filepath.Join(top, entry.Name())
				if info, err := entry.Info(); err == nil {
					now[dir] = info.ModTime()
				}
				if !now[dir].Equal(before[dir]) {
					changed = true
					k.checkLimits(strings.TrimSuffix(entry.Name(), ".d"))
				}
			}
		}
		if changed {
			k.noteSettings()
		}
		before = now
	}
}
