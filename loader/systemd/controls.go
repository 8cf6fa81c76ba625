package systemd

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const controlsInterval = 2 * time.Second

// followControls notices `systemctl set-property`, for which systemd sends no signal. Each call
// replaces a file in the unit's directory, and few units have one.
func (k *Keeper) followControls() {
	var before map[string]time.Time
	for tick := time.Tick(controlsInterval); k.ctx.Err() == nil; <-tick {
		now := map[string]time.Time{}
		for _, top := range []string{persistentControl, runtimeControl} {
			entries, _ := os.ReadDir(top)
			for _, entry := range entries {
				dir := filepath.Join(top, entry.Name())
				if info, err := entry.Info(); err == nil {
					now[dir] = info.ModTime()
				}
				if !now[dir].Equal(before[dir]) {
					k.checkLimits(strings.TrimSuffix(entry.Name(), ".d"))
				}
			}
		}
		if !maps.EqualFunc(before, now, time.Time.Equal) {
			k.noteSettings()
		}
		before = now
	}
}
