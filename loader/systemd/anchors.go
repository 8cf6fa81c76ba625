package systemd

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"corral/internal/proc"
)

// A slice stops with its last process, and its files in tmpfs are then charged to user.slice. A user could
// fill the memory one job at a time. So a slice with a limit on memory is wanted by an anchor, a service without
// processes, for as long as it has a unit or such a file.

const (
	anchorPrefix, anchorSuffix = "corral-anchor-", ".service"
	anchorsRest                = time.Second
)

func anchorOf(uid uint32) string { return fmt.Sprint(anchorPrefix, uid, anchorSuffix) }

// anchorDescription tells this daemon's anchors from another's.
func (d *dropIns) anchorDescription() string {
	return fmt.Sprintf("Keeps a slice for its files in tmpfs (%08x)", crc32.ChecksumIEEE([]byte(d.heading)))
}

func (d *dropIns) anchors() (units []string) {
	files, _ := filepath.Glob(filepath.Join(transientUnits, anchorPrefix+"*"+anchorSuffix))
	for _, file := range files {
		if text, _ := os.ReadFile(file); bytes.Contains(text, []byte(d.anchorDescription())) {
			units = append(units, filepath.Base(file))
		}
	}
	return units
}

type anchors struct {
	// due says that some slice may have run empty.
	due proc.Nudge

	mu   sync.Mutex
	uids map[uint32]bool
}

// note reports whether the anchor is new.
func (a *anchors) note(uid uint32) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	had := a.uids[uid]
	a.uids[uid] = true
	a.due.Send()
	return !had
}

func (a *allowance) limitsMemory() bool {
	for p := range a.template {
		if p.kind == size {
			return true
		}
	}
	return a.countsMemory
}

// anchor is for whenever a unit may have started in the user's slice. An anchor would start a slice that is not running.
func (k *Keeper) anchor(uid uint32) {
	if k.DryRun || !k.needsAnchor(uid) || !k.anchors.note(uid) {
		return
	}
	if err := k.bus.startTransient(k.ctx, anchorOf(uid), new(dbus.ObjectPath),
		systemd.PropDescription(k.updates.files.anchorDescription()), systemd.PropWants(sliceOf(uid)),
		systemd.PropType("oneshot"), systemd.PropRemainAfterExit(true), systemd.PropExecStart([]string{"/bin/true"}, false),
	); err != nil && k.ctx.Err() == nil {
		k.Log.Error("cannot keep a slice for the sake of its files in tmpfs", "unit", anchorOf(uid), "error", err)
	}
}

// followAnchors stops those that are needed no longer.
func (k *Keeper) followAnchors(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.anchors.due:
		}
		proc.Sleep(ctx, anchorsRest)
		k.anchors.mu.Lock()
		uids := slices.Collect(maps.Keys(k.anchors.uids))
		k.anchors.mu.Unlock()
		for _, uid := range uids {
			if k.isSettled.Load() && !k.needsAnchor(uid) && ctx.Err() == nil {
				k.bus.manage(ctx, "StopUnit", anchorOf(uid), "replace")
				k.anchors.mu.Lock()
				delete(k.anchors.uids, uid)
				k.anchors.mu.Unlock()
			}
		}
	}
}

func (k *Keeper) needsAnchor(uid uint32) bool {
	m, unified := k.budgets.member(sliceOf(uid)), k.Host().unified
	if m == nil || !m.limitsMemory() || !unified.Exists(m.cgroup) {
		return false
	} else if unified.HasChildren(m.cgroup) {
		return true
	}
	inTmpfs, _ := unified.Number(m.cgroup, "memory.stat", "shmem")
	inSwap, _ := unified.Number(m.cgroup, "memory.swap.current", "")
	return inTmpfs+inSwap > 0
}
